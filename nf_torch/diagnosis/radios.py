"""Faults of the radios that a few numbers undo. Each function for a slip yields the readings that would."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.calibration.start import quick_paths, starting_point, strongest_row
from nf_torch.diagnosis.evidence import GOOD_SHARE, NEGLIGIBLE, fits
from nf_torch.diagnosis.reading import MAX_PATHS, Reading
from nf_torch.errors import as_ranges
from nf_torch.files.dataset import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import normalised, phasor, where_true

# The carrier offsets that are tried for each slot, the most slots, and the finer steps between two of those offsets.
TURNS_PER_SLOT, MOST_SLOTS, FINE_TURNS = 2, 64, 32
# The fewest trials on which a calibration is learned, and on which it is tested.
FEWEST_TRIALS = 2


def copied_measurements(reading: Reading) -> str | None:
    """A message if measurements repeat others exactly, which those with noise of their own never do."""
    noise, y = reading.split.noise_share, normalised(reading.stored.y)[0]
    if noise is None or noise.median() < NEGLIGIBLE or reading.system.antenna_positions is not None:
        return None
    live = where_true((y != y[:, :1]).any(1).any(0))
    if len(live) == 0:
        return None
    kinds = (
        torch.view_as_real(y.resolve_conj()[..., live]).movedim(2, 0).flatten(1).unique(dim=0, return_inverse=True)[1]
    )
    copies = live[(kinds[:, None] == kinds).tril(-1).any(1)]
    if len(copies) == 0:
        return None
    return (
        f"Measurements {as_ranges(copies.tolist())}, counted from 0, are exact copies of earlier ones, noise included, "
        "so paths and positions cannot be trusted; check the radios' buffers, or leave the copies out of the file."
    )


def flipped_radios(reading: Reading, _: Options) -> Iterator[Reading]:
    """Runs of a line's antennas whose sign is reversed, as by a clock divider. The phase steps jump at their ends."""
    stored, system = reading.stored, reading.system
    if stored.front_end.matrix is not None or not system.is_line or system.line_order is not None:
        return
    y = normalised(stored.y)[0]
    if y.shape[2] < system.num_antennas or y.shape[2] < 8:
        return
    steps = (y[..., 1:] * y[..., :-1].conj()).sum(1)
    opposed = (steps[:, 1:] * steps[:, :-1].conj()).real < 0
    jumps = torch.nn.functional.pad(opposed[:, 1:] & opposed[:, :-1], (2, 1))
    # Radios end at the same antennas in every trial, and fades do not.
    jumps &= jumps.sum(0) >= min(2, len(y))
    if 0 < len(starts := where_true(jumps.any(0))) <= y.shape[2] // 4:
        flipped = jumps.cumsum(1) % 2 == 1
        trial = int(flipped.any(1).int().argmax())
        yield reading.mended(
            f"the phase flips by 180° between radios, at antennas {as_ranges(starts.tolist())}",
            f"negate the flipped antennas, which in trial {trial} are {as_ranges(where_true(flipped[trial]).tolist())}",
            stored.with_y(stored.y * (1 - 2 * flipped[:, None].int())),
        )


def _coarse_turns(pilots: Pilots, slot: Tensor, turns: Tensor) -> Tensor:
    """[trials]: the one of `turns`, in rad a slot, under which one path explains most of each trial's strongest row."""
    system = pilots.front_end.system
    narrow = replace(system, subcarrier_offsets=(float(system.offsets.mean()),))
    each = torch.arange(len(pilots), device=slot.device).repeat_interleave(len(turns))
    rows = strongest_row(pilots.y) * phasor(-turns[:, None] * slot)
    explained = quick_paths(Pilots(rows.flatten(0, 1)[:, None], pilots.front_end[each].on(narrow)), 1).explained
    assert explained is not None
    return turns[explained.nan_to_num().view(len(pilots), -1).argmax(1)]


def carrier_offset(reading: Reading, _: Options) -> Iterator[Reading]:
    """A phase that grows from each slot of `num_rf_chains` measurements to the next, at one rate for each trial."""
    stored, size = reading.stored, reading.system.num_rf_chains
    slots = -(-stored.y.shape[2] // size)
    if stored.front_end.matrix is None or stored.colour is not None or not 2 < slots <= MOST_SLOTS:
        return
    if not reading.system.is_line or reading.system.line_order is not None:
        return
    if fits(reading, GOOD_SHARE) or fits(reading.without_delays, GOOD_SHARE):
        return
    slot = (torch.arange(stored.y.shape[2]) // size).to(stored.y.real)
    step = 2 * torch.pi / (TURNS_PER_SLOT * slots)
    turns = _coarse_turns(reading.pilots, slot, step * torch.arange(TURNS_PER_SLOT * slots).to(slot) - torch.pi)
    fine = step * torch.linspace(-1, 1, 2 * FINE_TURNS + 1).to(slot)

    def undone() -> Pilots:
        return stored.with_y(stored.y * phasor(-turns[:, None, None] * slot))

    for paths in (1, 1, MAX_PATHS):  # Spare paths would absorb what is left of a large offset.
        other = replace(reading, stored=undone())
        match = (other.split.folds.whole.signal * other.split.predicted(paths).y.conj()).sum(1)
        match = match.index_fill(1, other.split.folds.held[0], 0)
        turns = turns + fine[(match @ phasor(-slot[:, None] * fine)).abs().argmax(1)]
    rates = ", ".join(f"{turn:.3f}" for turn in turns.tolist())
    yield reading.mended(
        f"a carrier offset turns each slot of {size} measurements further",
        f"multiply slot s of y by exp(-j s w), where w is {rates} rad in the first trials",
        undone(),
    )


def calibration_fits(reading: Reading) -> tuple[Reading, Reading] | None:
    """The later trials without and with a calibration from the first ones, if that makes them fit."""
    half, system = len(reading.stored) // 2, reading.system
    if half < FEWEST_TRIALS or not system.is_line:
        return None
    # Phases can turn any one channel into a path, so they must also fit users elsewhere.
    rows = strongest_row(reading.pilots.y)[:, 0]
    rows = rows / rows.norm(dim=1, keepdim=True)
    if (rows[half:] @ rows[:half].mH).abs().amax(1).median() > 0.7:
        return None
    plain = replace(reading, calibration=None)
    later = replace(reading, stored=reading.stored[half:])
    other = replace(later, calibration=starting_point(plain.pilots[:half]))
    return (later, other) if fits(other) else None
