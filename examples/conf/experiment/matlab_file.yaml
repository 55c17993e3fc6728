# @package _global_
# A file with its own names and MATLAB's order of axes:
#   python evaluate.py --config-dir examples/conf experiment=matlab_file data.path=FILE.mat
defaults:
  - override /estimator: dlomp_coherent

baselines: [pomp_nonuniform]

data:
  keys:
    combiner: Phi
    carrier_frequency: fc
    subcarrier_offsets: f       # Absolute frequencies are fine.
    noise_variance: sigma2
  axes:
    h: [antenna, subcarrier, trial]
    y: [measurement, subcarrier, trial]
    combiner: [measurement, antenna, trial]

system:                         # What the file does not say.
  beam_squint: false
  distance_range: [4, 75]
