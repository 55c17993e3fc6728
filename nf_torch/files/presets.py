"""How other tools lay out their channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nf_torch.files.axes import PORT, TIME, TRIAL, Names
from nf_torch.physics.shapes import Listing


@dataclass(frozen=True)
class Preset:
    """What is known of a tool's channel array.

    Attributes:
        names: What the array is called, if not h.
        orders: The orders that its axes can have. The file must fit just one.
        carrier_at: The share of the subcarriers that lie below the carrier, when only the bandwidth is given.
        system: Fields of System that hold unless the file or the user says otherwise.
        listing: How the tool numbers the antennas of a panel, whose shape `system=panel` gives.
        snapshot_orders: The `orders` that keep the time steps and the user's antennas as snapshots.
        baseband: Whether its taps are samples of an impulse response about the carrier.
        lists_paths: Whether its time domain lists paths, and not taps.
    """

    names: Sequence[str] = ()
    orders: Sequence[Names] | None = None
    carrier_at: float | None = None
    system: Mapping[str, Any] = field(default_factory=dict)
    listing: Listing = field(default_factory=Listing)
    snapshot_orders: Sequence[Names] | None = None
    baseband: bool = False
    lists_paths: bool = False


def _also_batched(*orders: Names) -> list[Names]:
    return [*orders, *((TRIAL, *order) for order in orders)]


PRESETS = {
    # Paths.cfr is [rx, rx_ant, tx, tx_ant, time, frequency]. The array may be on either side.
    # The PHY package puts a batch axis in front.
    "sionna": Preset(
        names=("cfr", "h_freq"),
        orders=_also_batched(
            (TRIAL, "antenna", TRIAL, TRIAL, TRIAL, "subcarrier"),
            (TRIAL, TRIAL, TRIAL, "antenna", TRIAL, "subcarrier"),
        ),
        carrier_at=0.5,
        listing=Listing(down_columns=True, stacked=True, centred=True),
        snapshot_orders=_also_batched(
            (TRIAL, "antenna", TRIAL, PORT, TIME, "subcarrier"),
            (TRIAL, PORT, TRIAL, "antenna", TIME, "subcarrier"),
        ),
        baseband=True,
    ),
    # [user, ue_ant, bs_ant, subcarrier], of plane waves without squint; so only the far field is searched.
    # Several time steps add a last axis.
    "deepmimo": Preset(
        names=("channel", "channels"),
        orders=[(TRIAL, TRIAL, "antenna", "subcarrier"), (TRIAL, TRIAL, "antenna", "subcarrier", TRIAL)],
        carrier_at=0.0,
        system={"beam_squint": False, "distance_range": (100_000.0, 100_010.0)},
        listing=Listing(stacked=True),
        snapshot_orders=[(TRIAL, PORT, "antenna", "subcarrier"), (TRIAL, PORT, "antenna", "subcarrier", TIME)],
        lists_paths=True,
    ),
}
