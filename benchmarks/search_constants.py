"""Measures what each special case and constant of the coherent search buys, on the validation stream.

    python benchmarks/search_constants.py [NAME ...]

Each line switches one off, or moves it, and gives the rise in mean NMSE and the time ratio in the cases that use it.
"""

import importlib
import math
import sys
import time
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import torch

import nf_torch as nf
from nf_torch.estimators.coherent.search import chirps, lobes

WIDE = nf.System(num_subcarriers=16)
NARROW = nf.System(num_subcarriers=1)
CLOSE = {"cos_angle_range": (0.3, 0.4), "distance_range": (15, 20)}
# System, scenario, SNR in dB, trials, and whether the estimator is given the number of paths.
CASES = {
    "3 paths": (WIDE, nf.Scenario(3), 10, 2000, False),
    "Table II, known count": (nf.System(), nf.Scenario(3), 10, 256, True),
    "faint": (WIDE, nf.Scenario(3), -15, 600, False),
    "narrowband": (NARROW, nf.Scenario(3), 10, 2000, False),
    "narrowband, known count": (NARROW, nf.Scenario(3), 20, 2000, True),
    "close": (WIDE, nf.Scenario(3, **CLOSE), 20, 150, False),
    "free gains": (WIDE, nf.Scenario(2, independent_gains=True), 0, 60, False),
    "free gains, faint": (WIDE, nf.Scenario(1, independent_gains=True), -15, 200, False),
    "near": (replace(WIDE, distance_range=(2, 5)), nf.Scenario(1), 0, 1000, True),
    "11 m array": (replace(WIDE, carrier_frequency=3.5e9), nf.Scenario(1, (5, 20), (-0.97, 0.97)), 10, 1500, True),
    "1 GHz": (replace(WIDE, bandwidth=1e9), nf.Scenario(1), -10, 300, True),
    "6 GHz": (replace(WIDE, bandwidth=6e9), nf.Scenario(1), 0, 200, True),
    "sparse": (replace(WIDE, bandwidth=3e9, antenna_spacing=0.0107), nf.Scenario(1), 10, 200, True),
}
# This draw holds failures that come once in thousands of trials.
SEEDS = {"Table II, known count": 3}
SEVERAL = ("3 paths", "narrowband", "narrowband, known count", "close")
ONE = ("near", "11 m array", "1 GHz", "6 GHz", "sparse")


def without(kind):
    return tuple(start for start in lobes.STARTS if start[0] != kind)


# Module, constant, the value that switches it off, and the cases.
CHANGES = [
    ("finder", "SCREENING_SHARE", 0, ("3 paths", "faint")),
    ("finder", "DEFERRED_SHARE", math.inf, SEVERAL),
    ("search.lobes", "NEAR", 9, SEVERAL),
    ("newton", "PASSES", 1, SEVERAL),
    ("revision", "LEAST_COHERENCE", 9, SEVERAL),
    ("revision", "LEAST_COHERENCE", 0, ("3 paths", "narrowband")),
    ("revision", "PATHS_REVISED", 1, SEVERAL),
    ("revision", "RIVALS", 1, SEVERAL),
    ("revision", "ROUNDS", 1, SEVERAL),
    ("revision", "STUCK_SHARE", math.inf, ("Table II, known count", "narrowband, known count")),
    ("search.line", "DIRECTION_SCORE", 1e3, ("free gains, faint",)),
    ("free_gains", "ALARM_SCORE", 1e3, ("free gains", "free gains, faint")),
    ("free_gains", "SAME_DIRECTION", 9, ("free gains",)),
    ("gaps", "CROWD", 99, ("close",)),
    ("search.lobes", "STARTS", without(lobes.KEPT), SEVERAL),
    ("search.lobes", "STARTS", without(lobes.COPIED), ("Table II, known count", *SEVERAL)),
    ("search.lobes", "STARTS", without(lobes.EXCHANGED), SEVERAL),
    ("search.lobes", "INVOLVED", -1, SEVERAL),
    ("search.lobes", "FINALISTS", 1, SEVERAL),
    ("search.lobes", "SCREENING_STEPS", 1, SEVERAL),
    ("search.condensed", "SUMS_PER_CELL", 1e3, ("3 paths", "close")),
    ("search.combining", "THRESHOLD_MARGIN", 6, ("3 paths", "faint")),
    ("search.combining", "FREE_GAIN_SCORE", 4.5, ("free gains",)),
    ("search.combining", "DELAYS_TRIED", 1, ("faint", "1 GHz")),
    ("search.line", "REALIGNED_FROM", math.inf, ONE[1:]),
    ("search.line", "ZOOMED_TWICE_FROM", math.inf, ONE),
    ("search.line", "MOST_CUBIC_PHASE", math.inf, ONE[:2]),
    ("search.line", "MOST_DELAY_CELLS", math.inf, ONE[3:]),
    ("search.line", "LOBES_SCORED", 1, ("near", "11 m array")),
    ("search.line", "ALIAS_MARGIN", -1, ONE),
    ("search.chirps", "ANGLE_OVERSAMPLING", 2, ("faint", "narrowband", "near", "1 GHz", "3 paths")),
]


@cache
def drawn(case):
    system, scenario, snr_db, trials, _ = CASES[case]
    h = scenario.draw(system, trials, SEEDS.get(case, 0), stream="validation").h
    return h, nf.TwoSubarrays(system).observe(h, snr_db, stream="validation")


@torch.no_grad()
def measure(case):
    """The mean NMSE in dB, and the processor's seconds."""
    (system, scenario, *_, known_num_paths), (h, pilots) = CASES[case], drawn(case)
    chirps.chirp_bank.cache_clear()
    start = time.process_time()
    estimate = nf.CoherentDLOMP(system, scenario.num_paths if known_num_paths else "auto")(pilots)
    return float(nf.nmse_db(estimate.h, h)), time.process_time() - start


def main(names):
    torch.set_num_threads(1)
    changes = [change for change in CHANGES if not names or change[1] in names]
    # The first run of each case builds its tables, and is not counted.
    plain = {case: (measure(case), measure(case))[1] for case in CASES if any(case in each[3] for each in changes)}
    print("As shipped:", "; ".join(f"{case} {error:.1f} dB" for case, (error, _) in plain.items()), flush=True)
    for module, name, value, cases in changes:
        with patch.object(importlib.import_module(f"nf_torch.estimators.coherent.{module}"), name, value):
            changed = {case: measure(case) for case in cases}
        cells = (f"{c} {e - plain[c][0]:+.2f} dB, {t / plain[c][1]:.2f}x" for c, (e, t) in changed.items())
        shown = sorted({start[0] for start in value}) if isinstance(value, tuple) else value
        print(f"{name}={shown}:", "; ".join(cells), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
