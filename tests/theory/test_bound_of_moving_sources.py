"""The bound for sources that move, against the Fisher information from finite differences in Cartesian coordinates."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ARRAYS

import nf_torch as nf
from nf_torch.physics.system import SPEED_OF_LIGHT
from nf_torch.theory import cramer_rao_bound

BAND = {"subcarrier_offsets": (-2e8, 1e8, 5e8), "distance_range": (0.1, 0.3)}
GRID = {"snapshot_times": (0.01, 0.01, 0.012, 0.012, 0.015), "snapshot_port": (0, 1, 0, 2, 1)}
PORTS = np.array([[0, 0, 0], [0.02, 0, 0], [0, 0.01, 0.02]])
SYSTEMS = {
    "line": nf.System(12, **BAND, **GRID),
    "dual": nf.System.panel(3, 4, polarisations=2, port_positions=PORTS, **BAND, **GRID),
    "cloud": replace(ARRAYS["cloud"], snapshot_times=(0, 1e-3, 3e-3, 4e-3, 5e-3), **BAND),
}


@pytest.mark.parametrize(("name", "gains"), [("line", "coherent"), ("dual", "free"), ("cloud", "coherent")])
def test_the_bound_matches_finite_differences(name, gains):
    system, array = SYSTEMS[name], SYSTEMS[name].array
    scenario = nf.Scenario(2, speed=8, exact_geometry=True, cos_angle_range=(-0.7, 0.7))
    drawn = scenario.draw(system, 1, dtype=torch.complex128)
    pilots, true = nf.Hybrid(system, 10).observe(drawn.h, 10), drawn.paths
    pilots.y[:, 4:] = 0

    antennas = array.coordinates @ array.axes[: array.dimensions]
    steps = np.column_stack([system.times - system.times[0], system.port_offsets])
    wavenumbers = 2 * np.pi * (system.carrier_frequency + system.offsets) / SPEED_OF_LIGHT
    ports = np.zeros((2, 3, 3)) if true.orientation is None else true.orientation[0].numpy()
    factors = np.ones((2, 1)) if true.polarisation is None else true.polarisation[0].numpy()
    # For each path: the source, its velocity, the ports' matrix, log gains, delay and the polarisations' log gains.
    start = np.hstack([true.sources()[0], true.velocity[0], ports.mT.reshape(2, 9), np.zeros((2, 11))])

    def channel(x):
        tracks = x[:, None, :3] + steps @ x[:, 3:15].reshape(2, 4, 3)
        extra = np.linalg.norm(tracks[:, :, None] - antennas, axis=3) - np.linalg.norm(x[:, :3], axis=1)[:, None, None]
        change = x[:, 15:18] + 1j * x[:, 18:21]
        change = change if gains == "free" else change[:, :1] - 1j * x[:, 21:22] * system.offsets / 1e8
        gain = true.subcarrier_gain(system.one_snapshot)[0].numpy() * np.exp(change)
        labels = (factors * np.exp(x[:, 22:24] + 1j * x[:, 24:])[:, : factors.shape[1]])[:, array.labels]
        return np.einsum("lm,ln,lsmn->smn", gain, labels, np.exp(-1j * wavenumbers[:, None] * extra[:, :, None]))

    np.testing.assert_allclose(channel(start), drawn.h[0], atol=1e-8)
    sizes = 1e-7 / np.tile(np.r_[[1] * 3, [0.01] * 12, [0.01] * 11], 2)
    shifts = np.diag(sizes).reshape(-1, *start.shape)
    whole = torch.tensor(np.stack([channel(start + each) - channel(start - each) for each in shifts])) / 2
    seen = torch.cat([pilots.front_end.measure(each[None])[:, :4] for each in whole])
    seen, whole = (torch.view_as_real(each).flatten(1) for each in (seen, whole))
    root = torch.linalg.pinv(seen, rtol=1e-8) * (pilots.noise_variance / 2).sqrt()

    bound = cramer_rao_bound(pilots, true, gains)
    error = (root @ whole).square().sum() / drawn.h.abs().square().sum()
    torch.testing.assert_close(bound.nmse[0], error, rtol=2e-3, atol=0)
    root = (root * torch.tensor(sizes)).unflatten(1, start.shape).movedim(1, 0)
    radial = (true.sources() / true.distance[..., None])[0, :, :, None]
    for found, expected in (
        (bound.distance_std, (root[..., :3] @ radial).norm(dim=(1, 2))),
        (bound.doppler_std, (root[..., 3:6] @ radial).norm(dim=(1, 2)) / system.wavelength),
        (bound.velocity_std, torch.linalg.svdvals(root[..., 3:6])),
    ):
        torch.testing.assert_close(found[0], expected, rtol=2e-3, atol=1e-6)
