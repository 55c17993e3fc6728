# @package _global_
# Every figure, table and theorem of the paper. trials=5000 gives its trial count.
studies:
  - correlation
  - coherence
  - recovery
  - cost
  - snr_los
  - snr_multipath
  - parameter_errors
  - pilot_length
  - antennas
  - carrier
  - updates
