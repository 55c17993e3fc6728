"""Reads Sionna's resource grids and arrays. It only looks at their attributes, so it does not import Sionna."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError, check_positive
from nf_torch.physics.system import SPEED_OF_LIGHT, System


def subcarrier_offsets(resource_grid: Any) -> np.ndarray:
    """[effective subcarriers], in Hz from the carrier."""
    indices = np.asarray(resource_grid.effective_subcarrier_ind) - resource_grid.fft_size // 2
    return indices * float(resource_grid.subcarrier_spacing)


def pilot_grid(resource_grid: Any) -> Tensor:
    """[transmitters × streams, OFDM symbols, effective subcarriers]: the pilots, and 0 where a stream sends none."""
    mask, pilots = resource_grid.pilot_pattern.mask.bool(), resource_grid.pilot_pattern.pilots
    pilots = pilots.masked_fill(pilots.isnan(), 0)  # Sionna normalises the pilots of a silent stream to NaN.
    return pilots.new_zeros(mask.shape).masked_scatter(mask, pilots).flatten(0, 1)


def effective(resource_grid: Any, values: Tensor) -> Tensor:
    """`values` [..., FFT size] without the guards and the DC null."""
    return values[..., torch.as_tensor(resource_grid.effective_subcarrier_ind, device=values.device)]


def system_of(resource_grid: Any, array: Any, carrier_frequency: float, **fields: Any) -> System:
    """Sionna's antennas in their order, the effective subcarriers, and a snapshot for each OFDM symbol.

    A system needs antennas in two places. An array with one gets a second place, whose antennas come last.
    """
    if not hasattr(resource_grid, "pilot_pattern"):
        raise InputError(f"resource_grid is a {type(resource_grid).__name__}; give a sionna.phy.ofdm.ResourceGrid.")
    if not hasattr(array, "ant_pos"):
        raise InputError(
            f"array is a {type(array).__name__}; give the receiver's PanelArray, AntennaArray or HandheldUTArray."
        )
    wavelength = SPEED_OF_LIGHT / check_positive("carrier_frequency", float(carrier_frequency))
    positions = array.ant_pos.numpy(force=True).astype(np.float64)
    count = len(positions)
    labels = 1 - np.isin(np.arange(count), array.ant_ind_pol1.numpy(force=True))
    if not np.ptp(positions, axis=0).any():
        positions, labels = (
            np.concatenate([positions, positions + np.array([0, wavelength / 2, 0])]),
            np.tile(labels, 2),
        )
    settings = {
        "carrier_frequency": float(carrier_frequency),
        "subcarrier_offsets": subcarrier_offsets(resource_grid),
        "antenna_positions": positions,
        "antenna_polarisation": labels if labels.any() else None,
        # Sionna's panels face along x. Its handheld device lies in the x-y plane.
        "array_normal": (0, 0, 1) if np.ptp(positions[:, 0]) > 1e-3 * wavelength else (1, 0, 0),
        "beam_squint": False,
        "snapshot_times": np.arange(resource_grid.num_ofdm_symbols) * float(resource_grid.ofdm_symbol_duration),
    }
    return System(**(settings | fields))
