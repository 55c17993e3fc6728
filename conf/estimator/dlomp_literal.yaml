# The paper to the letter.
defaults:
  - dlomp
  - _self_

interpolate_peaks: false
joint_gains: false
track_peak: false
