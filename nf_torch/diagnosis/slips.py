"""Common convention errors ("slips"). Each function yields the readings that would correct one kind."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.calibration.start import strongest_field
from nf_torch.diagnosis.evidence import GOOD_SHARE, fits
from nf_torch.diagnosis.radios import carrier_offset, flipped_radios
from nf_torch.diagnosis.reading import Reading
from nf_torch.files.dataset import Options
from nf_torch.files.layout import in_fft_order
from nf_torch.files.presets import PRESETS
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.operators import Combiner
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import energy, normalised, power, safe_divisor

Slip = Callable[[Reading, Options], Iterator[Reading]]
# The relative gain in explained energy that a layout with more unknowns needs over a simpler one.
COMPLEXITY_PENALTY = 0.02
# The factor by which the nearest distance is lowered on trial.
NEARER = 5


def _through(reading: Reading, front_end: MeasurementModel, cause: str, keys: str) -> Reading:
    old = reading.stored
    return reading.mended(cause, f"add {keys}", Pilots(old.y, front_end, old.noise_variance, colour=old.colour))


def _on(reading: Reading, system: System, cause: str, keys: str) -> Reading:
    return _through(reading, reading.stored.front_end.on(system), cause, keys)


def _toggled(key: str, now: bool) -> str:
    return f"{key}={str(not now).lower()}"


def conjugation(reading: Reading, options: Options) -> Iterator[Reading]:
    """Waves of exp(+jkr)."""
    key = _toggled("data.conjugate", options.conjugate)
    yield replace(reading.mended("the data are conjugated (the model uses exp(-jkr))", f"add {key}"), conjugated=True)


def combiner(reading: Reading, options: Options) -> Iterator[Reading]:
    """W of y = Wᴴ h in place of Φ. The shape of a square one does not show that it is transposed."""
    front_end = reading.stored.front_end
    if not isinstance(operator := front_end.operator, Combiner):
        return
    key, is_complex = _toggled("data.conjugate_combiner", options.conjugate_combiner), operator.matrix.is_complex()
    if is_complex:
        cause = "the combiner is conjugated, as W of y = Wᴴ h is"
        yield _through(reading, front_end.using(operator.conj()), cause, key)
    if operator.num_measurements == operator.num_antennas:
        swapped = {"antenna": "measurement", "measurement": "antenna"}
        axes = f"'data.axes.combiner=[{','.join(swapped.get(name, name) for name in options.combiner_axes)}]'"
        turned = replace(operator, matrix=operator.matrix.mT.contiguous())
        yield _through(reading, front_end.using(turned), "the combiner is transposed", axes)
        if is_complex:
            yield _through(reading, front_end.using(turned.conj()), "the combiner is W of y = Wᴴ h", f"{axes} {key}")


def subcarrier_order(reading: Reading, options: Options) -> Iterator[Reading]:
    """The carrier first, and the lower half of the band last."""
    system, key = reading.system, _toggled("data.fft_order", options.fft_order)
    if system.num_subcarriers > 2 and options.fft_order:
        ascending = replace(system, subcarrier_offsets=tuple(np.sort(system.offsets)))
        yield _on(reading, ascending, "the subcarriers are in ascending order", key)
    elif system.num_subcarriers > 2:
        yield _on(reading, in_fft_order(system), "the subcarriers are in FFT order", key)


def squint(reading: Reading, _: Options) -> Iterator[Reading]:
    """One steering vector for the whole band, or the reverse; or a squint that runs the other way, or is far larger."""
    system = reading.system
    if system.num_subcarriers == 1:
        return
    lacking = "the data have no beam squint, as from Sionna's default synthetic_array=True"
    cause = lacking if system.beam_squint else "the data have beam squint"
    keys = _toggled("system.beam_squint", system.beam_squint)
    yield _on(reading, replace(system, beam_squint=not system.beam_squint), cause, keys)
    if not system.beam_squint:
        return
    # A band that is reversed or in another unit only changes the delays and the squint.
    order = "descending" if system.offsets[1] > system.offsets[0] else "ascending"
    bands = {f"the subcarriers are in {order} order": system.offsets.max() + system.offsets.min() - system.offsets}
    if 1e3 * np.abs(system.offsets).max() < system.carrier_frequency / 2:
        bands["subcarrier_offsets or bandwidth is in kHz, not in Hz"] = 1e3 * system.offsets
    for cause, offsets in bands.items():
        keys = f"subcarrier_offsets to the file, from {offsets[0]:g} to {offsets[-1]:g} Hz"
        yield _on(reading, replace(system, subcarrier_offsets=tuple(offsets)), cause, keys)


def nearer_users(reading: Reading, _: Options) -> Iterator[Reading]:
    """Users far nearer than the search reaches, whose wavefronts other slips would mimic piece by piece."""
    system, (low, high) = reading.system, reading.system.distance_range
    if system.is_line and not fits(reading, GOOD_SHARE):
        cause = f"the users are nearer than the {low:g} to {high:g} m that estimators search"
        keys = f"'system.distance_range=[{low / NEARER:g},{high:g}]'"
        yield _on(reading, replace(system, distance_range=(low / NEARER, high)), cause, keys)


def domain(reading: Reading, options: Options) -> Iterator[Reading]:
    """Delay taps in place of subcarriers, and also beams in place of antennas."""
    stored, front_end = reading.stored, reading.stored.front_end
    if stored.y.shape[1] < 4 or not _is_sparse_over_subcarriers(stored.y):
        return
    if options.listing == PRESETS["deepmimo"].listing:  # It has no taps, and its preset refuses data.domain.
        return
    y = torch.fft.fft(stored.y, dim=1, norm="ortho")
    if options.listing == PRESETS["sionna"].listing and not options.fft_order:  # Its taps lie about the carrier.
        y = torch.fft.fftshift(y, 1)
    yield reading.mended("the data are delay taps, not subcarriers", "add data.domain=delay", stored.with_y(y))
    if front_end.matrix is None and front_end.num_measurements == reading.system.num_antennas:
        cause = "the data are over angles and delays, not antennas and subcarriers"
        yield reading.mended(cause, "add data.domain=angle_delay", stored.with_y(torch.fft.ifft(y, norm="ortho")))


def _is_sparse_over_subcarriers(y: Tensor) -> bool:
    """Whether a quarter of the subcarriers hold half of the energy of `y`, as taps do."""
    levels = energy(normalised(y)[0])
    return bool(2 * levels.topk(-(-y.shape[1] // 4)).values.sum() > levels.sum())


def _beam_share(field: Tensor) -> float:
    """The mean share of `field` [trials, polarisations, slow axis, fast axis] in its strongest plane wave."""
    slow, fast = field.shape[2:]
    beams = power(torch.fft.fft2(field, (4 * slow if slow > 1 else 1, 4 * fast))).sum(1)
    return float((beams.amax((1, 2)) / safe_divisor(energy(field, 3) * slow * fast)).mean())


def _layouts(field: Tensor) -> Iterator[tuple[float, int, int, bool]]:
    """(merit, polarisations, length of the fast axis, stacked) for each way to fold `field` [trials, antennas]."""
    trials, antennas = field.shape
    for labels, stacked in ((1, False), (2, False), (2, True)):
        places, rest = divmod(antennas, labels)
        # Two antennas to a row cannot be distinguished from two polarisations, which are far more common.
        for fast in (n for n in range(3, places + 1) if not rest and places % n == 0 and n < antennas):
            shape = (trials, labels, -1, fast) if stacked else (trials, -1, fast, labels)
            folded = field.reshape(shape) if stacked else field.reshape(shape).movedim(3, 1)
            yield _beam_share(folded) * (1 - COMPLEXITY_PENALTY * (fast < places)), labels, fast, stacked


def geometry(reading: Reading, options: Options) -> Iterator[Reading]:
    """A panel or two polarisations, read as a line. An FFT picks the folding for each order of polarisations."""
    system, listing = reading.system, options.listing
    if system.antenna_positions is not None:
        return
    kept = ("carrier_frequency", "num_subcarriers", "bandwidth", "subcarrier_offsets", "beam_squint", "distance_range")
    common = {name: getattr(system, name) for name in (*kept, "antenna_spacing")}
    best = {(labels, stacked): fast for _, labels, fast, stacked in sorted(_layouts(strongest_field(reading.pilots)))}
    for (labels, stacked), fast in best.items():
        slow = system.num_antennas // labels // fast
        rows, columns = (fast, slow) if listing.down_columns and slow > 1 else (slow, fast)
        sizes = {"shape": "panel", "rows": rows, "columns": columns, "polarisations": labels}
        cause = f"the antennas are a panel of {rows} × {columns}" if slow > 1 else f"the antennas are {columns} places"
        cause += " with two polarisations each" * (labels > 1) + ", not one line"
        keys = f"system=panel system.rows={rows} system.columns={columns}" + " system.polarisations=2" * (labels > 1)
        if labels > 1 and stacked != listing.stacked:
            order = "one polarisation follows the other" if stacked else "the polarisations alternate"
            keys = f"antenna_positions and antenna_polarisation to the file, in which {order}"
        yield _on(reading, System.of(common | sizes, replace(listing, stacked=stacked)), cause, keys)


SLIPS: tuple[Slip, ...] = (
    conjugation,
    combiner,
    subcarrier_order,
    squint,
    nearer_users,
    geometry,
    flipped_radios,
    carrier_offset,
)
