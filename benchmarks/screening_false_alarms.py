"""How often the screening acts on clean pilots: python benchmarks/screening_false_alarms.py [trials]."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.util import find_spec

import torch
from torch import Tensor

import nf_torch as nf
from nf_torch.channels.base import ChannelModel
from nf_torch.tensors import phasor

SYSTEM = nf.System(num_antennas=64, num_subcarriers=32, bandwidth=25e6)
SNRS_DB = (-15, 0, 15, 40, math.inf)
FRONT_ENDS: dict[str, Callable[[nf.System], nf.FrontEnd]] = {
    "full": nf.FullArray,
    "random_selection": lambda system: nf.RandomSelection(system, 32),
    "hybrid": lambda system: nf.Hybrid(system, 32, per_trial=False),
    "dft_beams": lambda system: nf.FrontEnd(system, combiner=torch.fft.fft(torch.eye(64), norm="ortho")),
}


def channels(trials: int) -> Iterator[tuple[str, nf.System, Tensor]]:
    """Each kind of clean channel, from the validation stream."""

    def drawn(model: ChannelModel, system: nf.System = SYSTEM, seed: int = 0) -> Tensor:
        return model.draw(system, trials, seed, stream="validation").h

    yield "ideal paths", SYSTEM, drawn(nf.Scenario(3))
    yield "independent gains", SYSTEM, drawn(nf.Scenario(3, independent_gains=True))
    yield "one path with independent gains", SYSTEM, drawn(nf.Scenario(1, independent_gains=True))
    one, other = (h / h[:, :1, :1] for h in (drawn(nf.Scenario(1), seed=seed) for seed in (1, 2)))
    yield "deep fades in frequency", SYSTEM, one * (1 + other[..., :1])
    turns = torch.rand(2, trials, 1, 1, generator=torch.Generator().manual_seed(0))
    yield (
        "an equal echo at any delay",
        SYSTEM,
        one * (1 + phasor(math.tau * (turns[0] * torch.arange(32)[:, None] + turns[1]))),
    )
    yield "deep fades along the array", SYSTEM, one * (1 + other[:, :1])
    yield "partly visible", SYSTEM, drawn(nf.PartlyVisible())
    yield "one partly visible path", SYSTEM, drawn(nf.PartlyVisible(1))
    yield "clustered", SYSTEM, drawn(nf.Clustered())
    yield "band-pass", SYSTEM, drawn(nf.Scenario(3)) * torch.linspace(-2, 2, 32).square().neg().exp()[:, None]
    narrow = replace(SYSTEM, num_subcarriers=1)
    yield "one subcarrier", narrow, drawn(nf.Scenario(3), narrow)
    for los in (True, False) if find_spec("sionna") else ():
        yield f"TR 38.901 UMi, los={los}", SYSTEM, drawn(nf.TR38901("umi", los=los))


def main(trials: int) -> None:
    print("| Channels | Trials | Left something out | Weighed |\n|---|---|---|---|")
    for name, system, h in channels(trials):
        tallies = [
            nf.Screening().tally(nf.Pilots(pilots.y, pilots.front_end))
            for build in FRONT_ENDS.values()
            for seed, snr_db in enumerate(SNRS_DB)
            for pilots in [build(system).observe(h, snr_db, seed, stream="validation")]
        ]
        counts = [sum(getattr(each, key) for each in tallies) for key in ("trials", "reduced", "unequal", "ahead")]
        print(f"| {name} | {counts[0]} | {counts[1]} | {counts[2] + counts[3]} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
