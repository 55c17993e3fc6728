import math

import pytest
import torch
from helpers import SMALL, TABLE_II, simulate

import nf_torch as nf
from nf_torch.physics.pilots import separate, superpose

FRONT_ENDS = {
    "two_subarrays": nf.TwoSubarrays(SMALL, 32),
    "random_selection": nf.RandomSelection(SMALL, 32),
    "hybrid": nf.Hybrid(SMALL, 32),
    "shared_hybrid": nf.Hybrid(SMALL, 32, per_trial=False),
    "full": nf.FullArray(SMALL),
}
each_front_end = pytest.mark.parametrize("front_end", FRONT_ENDS.values(), ids=FRONT_ENDS)


@each_front_end
def test_back_projection_is_the_adjoint_and_rows_have_unit_norm(front_end):
    channels, pilots = simulate(front_end=front_end, snr_db=0)
    used = pilots.front_end
    forward = (used.measure(channels.h).conj() * pilots.y).sum()
    torch.testing.assert_close(forward, (channels.h.conj() * used.back_project(pilots.y)).sum(), rtol=1e-4, atol=0)
    rows = used.back_project(torch.eye(used.num_measurements, dtype=torch.complex64).expand(8, -1, -1))
    torch.testing.assert_close(rows.norm(dim=-1), torch.ones(8, used.num_measurements))


@each_front_end
def test_noise_has_the_stated_variance_at_any_channel_scale(front_end):
    h = nf.Scenario(2).draw(SMALL, 101).h * torch.logspace(-9, 0, 101)[:, None, None]
    pilots = front_end.observe(h, 10)
    noise = (pilots.y - pilots.front_end.measure(h)).abs().square().mean((1, 2))
    assert (noise / pilots.noise_variance).mean() == pytest.approx(1, abs=0.03)
    torch.testing.assert_close(pilots.noise_variance, torch.logspace(-19, -1, 101).double(), rtol=1e-4, atol=0)


@each_front_end
def test_pilots_do_not_depend_on_the_batch(front_end):
    channels, pilots = simulate(front_end=front_end)
    torch.testing.assert_close(front_end.observe(channels.h[3:6], 20, 1, first_trial=3).y, pilots.y[3:6])


def test_users_are_mixed_on_the_air_and_separated_again():
    signals = torch.randn(7, 5, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    received = superpose(signals, 4)
    torch.testing.assert_close(received[0, 0], signals[:4].sum(0) / 2)
    torch.testing.assert_close(separate(received)[:7], signals)


def test_subarrays_sit_where_they_are_told():
    assert nf.TwoSubarrays(TABLE_II).antennas.tolist() == [[*range(64), *range(192, 256)]]
    assert nf.TwoSubarrays(TABLE_II, 6, offset=10).antennas.tolist() == [[0, 1, 2, 10, 11, 12]]
    assert nf.TwoSubarrays(TABLE_II).pilot_length == 32


@pytest.mark.parametrize(("arguments", "message"), [((31,), "even"), ((66,), "more than the 64"), ((32, 50), "fit")])
def test_impossible_subarrays_are_refused(arguments, message):
    with pytest.raises(nf.InputError, match=message):
        nf.TwoSubarrays(SMALL, *arguments)


def test_wrong_pilots_are_refused():
    _, pilots = simulate()
    with pytest.raises(nf.InputError, match="complex"):
        nf.Pilots(pilots.y.real, pilots.front_end)
    with pytest.raises(nf.InputError, match="32 measurements"):
        nf.Pilots(pilots.y[..., :5], pilots.front_end)
    with pytest.raises(nf.InputError, match="noise_variance"):
        nf.Pilots(pilots.y, pilots.front_end, -1.0)
    with pytest.raises(nf.InputError, match="NaN"):
        nf.DLOMP(SMALL)(nf.Pilots(pilots.y * math.nan, pilots.front_end))
