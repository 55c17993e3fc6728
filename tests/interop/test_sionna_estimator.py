"""`SionnaEstimator` wherever Sionna's own estimators work."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CARRIER = 3.5e9


@pytest.fixture(autouse=True)
def phy():
    module = pytest.importorskip("sionna.phy")
    module.config.seed = 1
    return module


def panel(phy, rows=2, columns=4, dual=False, **options):
    polarisation = ("dual", "cross") if dual else ("single", "V")
    return phy.channel.tr38901.PanelArray(rows, columns, *polarisation, "omni", CARRIER, **options)


def kronecker(phy, users=2, streams=1, **options):
    nulls = {"num_guard_carriers": (4, 3), "dc_null": True}
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 4]}
    return phy.ofdm.ResourceGrid(6, 56, 30e3, users, streams, 4, **nulls, **pilots, **options)


def channel(grid, array, batch=1, receivers=1, dtype=torch.complex64):
    """Two plane waves for each stream, on Sionna's axes and all subcarriers."""
    shape = (batch, receivers, 1, grid.num_tx, grid.num_streams_per_tx, 1, 1, 2)
    across, up, delay = (torch.rand(shape, dtype=torch.float64) for _ in range(3))
    _, y, z = (array.ant_pos.double() * CARRIER / 299792458).T.reshape(3, -1, 1, 1, 1, 1, 1)
    offsets = (torch.arange(grid.fft_size) - grid.fft_size // 2)[:, None] * grid.subcarrier_spacing
    h = torch.exp(2j * torch.pi * (y * (across - 0.5) + z * (up - 0.5) - offsets * delay * 1e-6)).sum(-1) / 2**0.5
    h[:, :, array.ant_ind_pol1] *= 0.5j
    return h.expand(*h.shape[:5], grid.num_ofdm_symbols, -1).to(dtype).clone()


def received(phy, grid, h, no):
    data = phy.mapping.QAMSource(2)([len(h), grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols])
    return phy.channel.ApplyOFDMChannel(precision=grid.precision)(
        phy.ofdm.ResourceGridMapper(grid, precision=grid.precision)(data), h, no
    )


def decibels(values):
    return 10 * float(values.mean().log10())


def check(phy, grid, array, h, no, gain_db):
    """Ours has the shapes of Sionna's least squares, `gain_db` less error, and an `err_var` near that error."""
    y, truth = received(phy, grid, h, no), h[..., grid.effective_subcarrier_ind]
    h_hat, err_var = nf.SionnaEstimator(grid, array, CARRIER)(y, no)
    theirs = phy.ofdm.LSChannelEstimator(grid, "lin", precision=grid.precision)(y, no)[0]
    assert h_hat.shape == err_var.shape == theirs.shape and (h_hat.dtype, err_var.dtype) == (y.dtype, y.real.dtype)
    error = decibels((h_hat - truth).abs().square())
    assert error < decibels((theirs - truth).abs().square()) - gain_db
    assert decibels(err_var) == pytest.approx(error, abs=4 if array.num_ant > 2 else 6)
    return err_var


@pytest.mark.parametrize(
    ("rows", "columns", "dual", "gain_db"),
    [(2, 4, True, 10), (1, 8, False, 10), (2, 1, False, 1), (1, 1, True, 4), (1, 1, False, 3)],
)
def test_arrays(phy, rows, columns, dual, gain_db):
    grid, array = kronecker(phy), panel(phy, rows, columns, dual)
    check(phy, grid, array, channel(grid, array, batch=3), 0.1, gain_db)


def test_several_panels_receivers_and_streams_in_double_precision(phy):
    grid, array = kronecker(phy, 2, 2, precision="double"), panel(phy, 2, 2, True, num_cols=2)
    check(phy, grid, array, channel(grid, array, 1, 2, torch.complex128), 0.1, 10)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_noise_of_each_shape(phy, axes):
    grid, array = kronecker(phy, 1), panel(phy)
    no = torch.logspace(-3, -1, 2 ** (axes + 2 * (axes == 3))).reshape((2, 2, 8)[:axes])
    err_var = check(phy, grid, array, channel(grid, array, 2, 2), no, 10)
    assert err_var[0].mean() < err_var[1].mean() / 2


def test_silent_users_leave_the_equaliser_finite(phy):
    grid, array = kronecker(phy, 3), panel(phy)
    h = channel(grid, array)
    h[:, :, :, 1:] = 0
    y, estimator = received(phy, grid, h, 0.1), nf.SionnaEstimator(grid, array, CARRIER)
    grid.pilot_pattern.pilots = grid.pilot_pattern.pilots * torch.tensor([1, 1, 0])[:, None, None]
    equaliser = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((1, 3), int), 1))
    for each in (y, 0 * y):
        h_hat, err_var = estimator(each, 0.1)
        assert h_hat[:, :, :, 1:].abs().square().mean() < 1e-3
        assert all(part.isfinite().all() for part in equaliser(each, h_hat, err_var, 0.1))


def test_users_with_the_same_pilots_get_their_sum(phy):
    grid, array = kronecker(phy), panel(phy)
    grid.pilot_pattern.pilots = grid.pilot_pattern.pilots[[0, 0]]
    h = channel(grid, array)
    h_hat, _ = nf.SionnaEstimator(grid, array, CARRIER)(received(phy, grid, h, 0.01), 0.01)
    assert decibels((h_hat - h.sum(3, keepdim=True)[..., grid.effective_subcarrier_ind]).abs().square()) < -25


def test_pusch_with_cover_codes(phy):
    configs = [phy.nr.PUSCHConfig(n_size_bwp=2, num_antenna_ports=2, num_layers=2) for _ in range(2)]
    for config, ports in zip(configs, ([0, 1], [2, 3]), strict=True):
        config.dmrs.dmrs_port_set, config.dmrs.additional_position = ports, 1
    transmitter, array = phy.nr.PUSCHTransmitter(configs), panel(phy, 2, 4, True)
    h, (x, bits) = channel(transmitter.resource_grid, array), transmitter(1)
    y, estimator = (
        phy.channel.ApplyOFDMChannel()(x, h, 1e-3),
        nf.SionnaEstimator(transmitter.resource_grid, array, CARRIER),
    )
    outputs = []
    estimator.register_forward_hook(lambda module, inputs, output: outputs.append(output[0]))
    assert torch.equal(phy.nr.PUSCHReceiver(transmitter, channel_estimator=estimator)(y, 1e-3), bits)
    assert decibels((outputs[0] - h).abs().square()) < -35


def test_no_noise_and_another_estimator(phy):
    grid, array = kronecker(phy), panel(phy)
    h = channel(grid, array)
    h_hat, err_var = nf.SionnaEstimator(grid, array, CARRIER, estimator=nf.CoherentDLOMP)(
        received(phy, grid, h, 0.0), 0
    )
    assert decibels((h_hat - h[..., grid.effective_subcarrier_ind]).abs().square()) < -40 and err_var.max() < 1e-3


def test_mistakes_are_named(phy):
    grid, array = kronecker(phy), panel(phy)
    estimator, y = nf.SionnaEstimator(grid, array, CARRIER), torch.ones(2, 1, 8, 6, 56, dtype=torch.complex64)
    for call, message in [
        (lambda: estimator(y[:, :, :4], 1), "8 antennas"),
        (lambda: estimator(y, torch.ones(8)), "first axes"),
        (lambda: estimator(y, -10), "not a level in dB"),
        (lambda: nf.SionnaEstimator(array, grid, CARRIER), "ResourceGrid"),
        (lambda: nf.SionnaEstimator(grid, array, 3.5), "in Hz"),
        (lambda: nf.SionnaEstimator(phy.ofdm.ResourceGrid(6, 56, 30e3), array, CARRIER), "no pilots"),
    ]:
        with pytest.raises(nf.InputError, match=message):
            call()


def test_importing_the_package_does_not_import_sionna():
    subprocess.run([sys.executable, "-c", "import sys, nf_torch; assert 'sionna' not in sys.modules"], check=True)


def pusch_port_sets():
    """Each DMRS type and length with all of its ports at once, and with ports that share or leave a CDM group."""
    for config_type, length, ports in [(1, 1, 4), (1, 2, 8), (2, 1, 6), (2, 2, 12)]:
        for chosen in (range(ports), [0, 1], [ports - 1], [1, ports - 2]):
            yield config_type, length, list(chosen)


@pytest.mark.parametrize(("config_type", "length", "ports"), list(pusch_port_sets()), ids=str)
def test_every_kind_of_dmrs(phy, config_type, length, ports):
    configs = [phy.nr.PUSCHConfig(n_size_bwp=4) for _ in ports]
    for config, port in zip(configs, ports, strict=True):
        dmrs = config.dmrs
        dmrs.config_type, dmrs.length, dmrs.additional_position = config_type, length, 1
        dmrs.num_cdm_groups_without_data, dmrs.dmrs_port_set = config_type + 1, [port]
    transmitter, array = phy.nr.PUSCHTransmitter(configs), panel(phy)
    h = channel(transmitter.resource_grid, array, batch=2)
    y = phy.channel.ApplyOFDMChannel()(transmitter(2)[0], h, 0.01)
    h_hat, err_var = nf.SionnaEstimator(transmitter.resource_grid, array, CARRIER)(y, 0.01)
    error = decibels((h_hat - h).abs().square())
    assert error < -32 and decibels(err_var) == pytest.approx(error, abs=4)


@pytest.mark.parametrize("options", [{}, {"antenna_locations": "tr38901-4"}, {"antenna_locations": [1, 5]}], ids=str)
def test_a_handheld_device(phy, options):
    grid, array = kronecker(phy), phy.channel.tr38901.HandheldUTArray(CARRIER, **options)
    h = channel(grid, array, batch=2) * torch.randn(array.num_ant, 1, 1, 1, 1, dtype=torch.complex64)
    check(phy, grid, array, h, 0.1, 3)


def test_the_default_exports_with_a_dynamic_batch_and_has_gradients(phy):
    grid, array = kronecker(phy), panel(phy, 2, 2)
    h = channel(grid, array, batch=3)
    y, no, estimator = received(phy, grid, h, 0.1), torch.tensor(0.1), nf.SionnaEstimator(grid, array, CARRIER)
    program = torch.export.export(estimator, (y[:2], no), dynamic_shapes=({0: torch.export.Dim("batch")}, None))
    torch.testing.assert_close(program.module()(2 * y, 3 * no), estimator(2 * y, 3 * no))

    h_hat, err_var = estimator.requires_grad_(True)(y.requires_grad_(), no)
    ((h_hat - h[..., grid.effective_subcarrier_ind]).abs().square().mean() + err_var.mean()).backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (y, *estimator.parameters()))


def test_the_submission_to_sionna_bench(phy):
    submission = runpy.run_path(str(Path(__file__).parents[2] / "examples/sionna_bench_submission.py"))
    grid, array = kronecker(phy, precision="double"), panel(phy, 4, 4)
    estimator, h = submission["SBLNetChannelEstimator"](grid, precision="double", device="cpu"), channel(grid, array)
    h_hat = estimator(received(phy, grid, h.cdouble(), 0.1), 0.1)[0]
    assert isinstance(estimator, phy.ofdm.BaseChannelEstimator) and h_hat.dtype == torch.complex128
    assert decibels((h_hat - h[..., grid.effective_subcarrier_ind]).abs().square()) < -25
