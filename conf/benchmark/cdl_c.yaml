# CDL-C between 64 antennas and 16 ports, through 38 QPSK pilots. The source's pilots have modulus 1 and its noise the
# variance 64 / SNR; here both are divided by the number of antennas in power.
law:
  - scenario=cdl
  - system=narrowband
  - system.num_antennas=64
  - system.carrier_frequency=40e9
  - front_end=hybrid
  - front_end.num_measurements=38
  - front_end.bits=2
noise: fixed
trials: 128
peer:
  name: Score-based model
  source: Arvinte and Tamir, github.com/utcsilab/score-based-channels
  obtained: Read off the authors' plot, on their draws; not run by us
  metric: unconfirmed
  figures: [{snr_db: 20, nmse_db: -24.4}]
