"""By how many dB the shipped weights are worse than the classical mode, outside what they were trained on."""

import warnings

import torch

import nf_torch as nf

BASE = {"num_subcarriers": 16}
CHANGES = {
    "3.5 GHz": {"carrier_frequency": 3.5e9, "distance_range": (40, 560)},
    "3.5 GHz, as near": {"carrier_frequency": 3.5e9},
    "140 GHz": {"carrier_frequency": 140e9},
    "32 antennas": {"num_antennas": 32, "distance_range": (0.5, 5)},
    "512 antennas": {"num_antennas": 512, "distance_range": (10, 140)},
    "256 subcarriers": {"num_subcarriers": 256},
    "2 GHz of band": {"bandwidth": 2e9},
    "0.7 wavelengths": {"antenna_spacing": 0.0075},
    "45 dB": {"snr_db": 45},
    "-30 dB": {"snr_db": -30},
}
CASES = {
    "dlomp_unfolded": (nf.Scenario(3), nf.TwoSubarrays, 48),
    "dlomp_coherent_unfolded": (nf.Clustered(), nf.RandomSelection, 4),
}

warnings.simplefilter("ignore")
for label, changes in CHANGES.items():
    fields, line = BASE | changes, f"{label:18}"
    snr_db, system = fields.pop("snr_db", 10), nf.System(**fields)
    for name, (scenario, front_end, trials) in CASES.items():
        h = scenario.draw(system, trials, stream="validation").h
        pilots = front_end(system, system.num_antennas // 2).observe(h, snr_db, stream="validation")
        options = {"max_paths": 2, "held_out": False} if "coherent" in name else {}
        learned = nf.load_checkpoint(name, system, scenario.model_order, **options)
        with torch.no_grad():
            gap = nf.nmse_db(learned(pilots).h, h) - nf.nmse_db(learned.classical()(pilots).h, h)
        line += f" {name} {gap:+5.1f}"
    print(line, flush=True)
