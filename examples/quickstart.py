"""The Python interface in ten lines."""

import nf_torch as nf

system = nf.System(num_antennas=256, carrier_frequency=28e9, num_subcarriers=64, bandwidth=100e6)
channels = nf.Scenario(num_paths=3).draw(system, trials=20, seed=0)
pilots = nf.TwoSubarrays(system, num_measurements=128).observe(channels.h, snr_db=10, seed=0)

for estimator in (nf.DLOMP(system, 3), nf.load_checkpoint("dlomp_unfolded", system, 3), nf.CoherentDLOMP(system)):
    estimate = estimator(pilots)  # .h .cos_angle .distance .gain .num_paths .position
    print(f"{estimator.kind}, {estimator.mode}: {nf.nmse_db(estimate.h, channels.h).item():.1f} dB")
