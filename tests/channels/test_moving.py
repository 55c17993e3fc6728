"""Point paths that follow the exact geometry: their draws, files, scores and picture."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ARRAYS, MOVED, SMALL, SMALL_ARGUMENTS

import nf_torch as nf
from nf_torch.evaluation.scores import score, summarise
from nf_torch.evaluation.sources import Trials
from nf_torch.physics.system import SPEED_OF_LIGHT

PORTS = np.array([[0.01, 0, 0], [0.05, 0.02, 0], [0, 0.03, 0.04]])
SNAPSHOTS = {"snapshot_times": (0.1, 0.11, 0.13, 0.13), "snapshot_port": (1, 0, 2, 1), "port_positions": PORTS}
SCENARIO = nf.Scenario(3, speed=5, exact_geometry=True)


@pytest.mark.parametrize("still", [SMALL, MOVED, ARRAYS["panel"]], ids=["line", "moved", "panel"])
def test_each_path_is_a_spherical_wave_from_the_users_mirror_image(still):
    system = replace(still, **SNAPSHOTS)
    drawn = SCENARIO.draw(system, 1, dtype=torch.complex128)
    paths, array = drawn.paths[0:1], system.array
    antennas = array.origin + array.coordinates @ array.axes[: array.dimensions]
    sources, strongest = array.origin + paths.sources()[0].numpy(), int(paths.gain.abs().argmax())
    frame, velocity = paths.orientation[0, strongest].numpy(), drawn.velocity[0].numpy()
    assert np.allclose(frame.T @ frame, np.eye(3)) and np.linalg.norm(velocity) == pytest.approx(5)
    assert np.allclose(sources[strongest, : drawn.position.shape[1]], drawn.position[0])
    user = sources[strongest] + (system.times[:, None] - 0.1) * velocity + (system.port_offsets - PORTS[1]) @ frame.T

    h, wavenumbers = 0, 2 * np.pi * (system.carrier_frequency + system.offsets[:, None]) / SPEED_OF_LIGHT
    for source, gain, distance in zip(sources, paths.gain[0].numpy(), paths.distance[0].numpy(), strict=True):
        normal, middle = source - user[0], (source + user[0]) / 2
        image = user - 2 * np.outer((user - middle) @ normal, normal) / max(normal @ normal, 1e-9)
        length = np.linalg.norm(image[:, None, None] - antennas, axis=3)
        h = h + gain * np.exp(2j * np.pi * distance / system.wavelength - 1j * wavenumbers * length)
    np.testing.assert_allclose(drawn.h[0], h, atol=1e-6)
    assert nf.nmse_db(SCENARIO.draw(system, 1).h, drawn.h) < -70


def test_an_exported_run_keeps_its_velocities_and_ports(evaluate, tmp_path):
    snapshots = ("scenario.num_snapshots=3", "scenario.user_antennas=2", "system.port_positions=[[0,0,0],[0,0.1,0]]")
    arguments = ("scenario=moving", "scenario.speed=20", "estimator=genie_ls", "baselines=[]", "snr_db=[60]")
    run = evaluate(*SMALL_ARGUMENTS, *snapshots, *arguments, "trials=3", "export=mat")
    assert run.rows["genie_ls"]["nmse_db"] < -60 and "velocity" in run.out
    assert all(0 < row["velocity_median_mps"] < 0.1 for row in run.results["bounds"])
    (path,) = run.folder.glob("data*.mat")
    data = nf.load_data(path, check_fit=False)
    assert data.system.port_positions == ((0, 0, 0), (0, 0.1, 0))
    torch.testing.assert_close(data.velocity.float(), replace(SCENARIO, speed=20).draw(data.system, 3).velocity)
    ignored = nf.load_data(path, keys={"user_velocity": "none", "port_positions": "none"}, check_fit=False)
    assert ignored.velocity is None and ignored.system.port_positions is None

    for name in "ab":
        (tmp_path / f"{name}.mat").write_bytes(path.read_bytes())
    assert torch.equal(nf.load_data(tmp_path / "*.mat", check_fit=False).velocity, data.velocity.repeat(2, 1))
    np.save(tmp_path / "few.npy", np.zeros((2, 3)))
    with pytest.raises(nf.InputError, match="user_velocity has 2 rows but the file has 3 trials"):
        nf.load_data(path, keys={"user_velocity": str(tmp_path / "few.npy")})


def test_the_reference_files_give_their_velocities_and_ports(shared):
    walker, both = (
        nf.load_data(shared / "snapshots" / f"{name}.npz", check_fit=False) for name in ("near_walker", "both_ends")
    )
    assert walker.velocity.norm(dim=1).tolist() == pytest.approx([1.5] * len(walker))
    assert both.velocity is None and len(both.system.port_positions) == 32


def test_a_line_scores_the_velocity_along_it_and_away_from_its_axis():
    system = replace(MOVED, snapshot_times=(0, 0.01))
    origin, (along, up, away) = torch.tensor(system.array.origin), torch.tensor(system.array.axes)
    truth = Trials(0, 3, None, None, (origin + along + 2 * up).expand(3, 3), (along + 2 * up + away).expand(3, 3))
    found = torch.stack([along + 2 * away, along + 2.5 * away, along * torch.nan])
    row = summarise(score(system, nf.Estimate(torch.zeros(3, 2, 4, 64), velocity=found), truth), None)
    assert row["velocity_median_mps"] == pytest.approx(0.25) and row["velocity_trials"] == 2


def test_the_picture_shows_both_tracks():
    system = replace(SMALL, snapshot_times=(0.1, 0.15, 0.2))
    drawn = replace(SCENARIO, num_paths=1).draw(system, 1)
    pilots, velocity = nf.FullArray(system).observe(drawn.h, 20), torch.tensor([[1.0, 2, 0]])
    estimate = nf.Estimate(drawn.h, drawn.paths.cos_angle, drawn.paths.distance, velocity=velocity)
    figure = nf.draw_estimate(pilots, estimate, truth=drawn)
    assert any("over 100 ms\nfound 2.24 m/s, true 5 m/s" in axes.get_title() for axes in figure.axes)
    lines = {line.get_gid(): line.get_xydata() for axes in figure.axes for line in axes.lines}
    for name, rate in (("found track", velocity), ("true track", drawn.velocity)):
        np.testing.assert_allclose(lines[name], drawn.position + torch.tensor([[0], [0.05], [0.1]]) * rate[:, :2], 1e-5)
