"""Compares sbl_net with the coherent estimator on growing arrays, to find where each should be the default.

    python benchmarks/link_arrays.py

Each cell is the NMSE in dB of sbl_net, then of dlomp_coherent_unfolded. The last gives how much faster sbl_net is.
"""

import time
from functools import partial
from pathlib import Path

import torch
from omegaconf import OmegaConf

import nf_torch as nf
from nf_torch.interop.sionna_uplink import Uplink, UplinkSettings

NAMES = ("sbl_net", "dlomp_coherent_unfolded")
PANELS = ((4, 8), (1, 32), (1, 64), (8, 16), (1, 128), (1, 256), (16, 16))
LINK = OmegaConf.to_container(OmegaConf.load(Path(__file__).parents[1] / "conf/evaluate.yaml").link)
LINK |= {"polarisations": 1, "users": 2, "fft_size": 72, "speed": 1}


def on_umi(rows, columns, snr_db):
    """The two errors, and the ratio of the times, on 12 slots of Sionna's UMi."""
    uplink = Uplink(UplinkSettings(**LINK | {"rows": rows, "columns": columns}), seed=1000)
    slots, errors, seconds = [uplink.slot(index, snr_db) for index in range(12)], [], []
    for name in NAMES:
        build = partial(nf.load_checkpoint, name)
        estimator = nf.SionnaEstimator(uplink.resource_grid, uplink.array, LINK["carrier_frequency"], estimator=build)
        start = time.perf_counter()
        error = sum((estimator(each.y, each.no)[0] - each.h).abs().square().mean() for each in slots) / len(slots)
        seconds.append(time.perf_counter() - start)
        errors.append(10 * error.log10())
    return errors, seconds[1] / seconds[0]


def on_scenario(rows, columns, scenario):
    """The two errors at 10 dB, with a pilot on each of 32 subcarriers."""
    system = nf.System.panel(rows, columns, num_subcarriers=32, bandwidth=25e6)
    h = scenario.draw(system, 24, 0, stream="validation").h
    pilots = nf.FullArray(system).observe(h, 10, stream="validation")
    return [nf.nmse_db(nf.load_checkpoint(name, system)(pilots).h, h) for name in NAMES]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    print("Array | UMi at 0 dB | UMi at 20 dB | Clustered | 3 paths | Speed")
    for rows, columns in PANELS:
        (low, _), (high, speed) = on_umi(rows, columns, 0), on_umi(rows, columns, 20)
        pairs = (low, high, *(on_scenario(rows, columns, each) for each in (nf.Clustered(), nf.Scenario(3))))
        print(f"{rows} × {columns}", *(f"{a:.1f}, {b:.1f}" for a, b in pairs), f"{speed:.0f}", sep=" | ", flush=True)
