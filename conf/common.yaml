# What evaluate.py and train.py share.

seed: 0
num_paths: null      # What estimators are told: a number or auto. null: the scenario's, or auto for a file.
noise_at: measurements   # or antennas: simulated noise enters ahead of the front end, which colours it.
checkpoint: null     # Weights that train.py wrote: a file, or none. null: the shipped ones; train.py starts untrained.
output_dir: null     # null: a dated folder under outputs/. An unfinished run in this folder resumes.
overwrite: false     # Replace a run that output_dir already holds.

data:                # A file in place of drawn channels; see docs/data.md.
  path: null         # A file, a folder or a pattern.
  preset: null       # sionna or deepmimo
  domain: frequency  # delay for taps, or angle_delay for taps and beams.
  index_base: null   # Whether antenna_indices count from 0 or from 1.
  conjugate: false   # For files that use exp(+jkr).
  conjugate_combiner: false   # For files that hold W of y = Wᴴ h.
  fft_order: false   # For subcarriers from the carrier up, and then from the lowest.
  snapshots: false   # Keep a preset's time steps and user antennas as snapshots, and not as trials.
  max_memory_gb: 8   # The most that one variable may take where it must be read whole.
  keys:              # The file's own name for each variable, or a file of its own; none ignores it.
    y: null
    h: null
    antenna_mask: null
    antenna_indices: null
    combiner: null
    carrier_frequency: null
    subcarrier_offsets: null
    antenna_spacing: null
    noise_variance: null
    beam_squint: null
    distance_range: null
    los_cos_angle: null
    los_distance: null
    antenna_positions: null
    array_normal: null
    antenna_polarisation: null
    user_position: null
    noise_covariance: null
    snapshot_times: null
    snapshot_port: null
    pilot_symbols: null
    tau: null
    user_velocity: null
    port_positions: null
  axes:              # The file's own order of axes, such as [antenna, subcarrier, trial].
    y: null
    h: null
    antenna_mask: null
    antenna_indices: null
    combiner: null
    pilot_symbols: null

hydra:
  run:
    dir: .
  sweep:
    dir: ${nf.or:${output_dir},outputs/${now:%Y-%m-%d/%H-%M-%S}}
    subdir: ${hydra.job.num}
  output_subdir: null
