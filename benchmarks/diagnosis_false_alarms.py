"""How often a clean file is blamed for a slip: python benchmarks/diagnosis_false_alarms.py [files of each kind]."""

import sys
import warnings
from collections.abc import Callable

import numpy as np

import nf_torch as nf
from nf_torch.channels.base import ChannelModel
from nf_torch.diagnosis.misfit import warn_of_misfit
from nf_torch.files.dataset import Options

# For each kind of file: its channels, the numbers of antennas, and whether a combiner halves them.
KINDS: dict[str, tuple[Callable[[np.random.Generator], ChannelModel], list[int], bool]] = {
    "1 to 3 paths": (lambda random: nf.Scenario(int(random.integers(1, 4))), [16, 32, 64, 96], False),
    "4 to 7 paths": (lambda random: nf.Scenario(int(random.integers(4, 8))), [16, 32, 64, 96], False),
    "4 to 7 paths, small hybrid array": (lambda random: nf.Scenario(int(random.integers(4, 8))), [16, 24, 32], True),
    "Clustered": (lambda _: nf.Clustered(), [32, 64], False),
    "Partly visible": (lambda _: nf.PartlyVisible(), [32, 64], False),
}


def clean_pilots(kind: str, seed: int) -> nf.Pilots:
    """One file's pilots, on a random band and at a random SNR, from the validation stream."""
    (model, antennas, hybrid), random = KINDS[kind], np.random.default_rng(seed)
    system = nf.System(
        num_antennas=int(random.choice(antennas)),
        num_subcarriers=int(random.choice([1, 4, 12, 16, 30, 48])),
        carrier_frequency=float(random.choice([3.5e9, 15e9, 60e9])),
        bandwidth=float(random.choice([5e6, 20e6, 100e6, 400e6])),
        distance_range=(5, 20),
    )
    h = model(random).draw(system, int(random.choice([1, 3, 6])), seed, stream="validation").h
    front_end = nf.Hybrid(system, system.num_antennas // 2, per_trial=False) if hybrid else nf.FullArray(system)
    pilots = front_end.observe(h, float(random.choice([0, 10, 25, 40])), seed, stream="validation")
    return pilots if random.random() < 0.5 else nf.Pilots(pilots.y, pilots.front_end)


def is_blamed(pilots: nf.Pilots) -> bool:
    """Whether a slip or an error of the receivers is named."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_misfit(lambda start, stop: pilots[start:stop], len(pilots), Options())
    return any("cannot be trusted" in str(each.message) for each in caught)


def main(files: int) -> None:
    print("| Channels | Files | Blamed | Of those, with one trial |\n|---|---|---|---|")
    for index, kind in enumerate(KINDS):
        drawn = (clean_pilots(kind, 1000 * index + file) for file in range(files))
        blamed = [len(pilots) for pilots in drawn if is_blamed(pilots)]
        print(f"| {kind} | {files} | {len(blamed)} | {blamed.count(1)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
