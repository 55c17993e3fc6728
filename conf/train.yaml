defaults:
  - common
  - system: default
  - scenario: multipath
  - front_end: two_subarrays
  - estimator: dlomp_unfolded
  - trainer: default
  - _self_
  - optional recipe: ${estimator}
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

training:
  objective: nmse                   # or calibration or site; see those experiments
  loss: null                        # Your own, as {_target_: module.Class, ...}: loss(estimate, h), in place of the NMSE.

  # A step averages the NMSE in dB of several groups. Each group draws its own SNR. For built-in estimators and
  # denoisers it also draws its paths, subcarriers and set-up; all else trains on the config's system and scenario.
  snr_db: [-20, 30]                 # uniformly between these
  energy_db: null                   # If given, most groups draw a path's energy over the noise between these.
  num_paths: [1, 2, 3, 3, 4, 6]     # from this list, in place of scenario.num_paths
  num_subcarriers: [1, 1, 2, 4, 8, 16, 32, 64, 64]   # from this list, in place of system.num_subcarriers
  auto_share: 0.2                   # The share of groups whose path count the estimator is not told.
  independent_gains_share: 0.15     # The share whose gains follow no delay, so that it learns not to rely on one.
  clustered_share: 0                # The share drawn from scenario=clustered, on many arrays, bands and front ends.
  link_share: 0                     # The share that are random uplink slots on compact panels, for sbl_net.
  groups: 3                         # per step and process
  group_size: 32                    # trials
  clustered_group_size: 16

  steps_per_epoch: 40
  learning_rate: 0.01               # for the layers' steps and thresholds
  network_learning_rate: 0.005
  front_end_learning_rate: 0.05     # in rad, for front_end=learned
  patience: 6                       # epochs without a better score before training stops

  validation_snr_db: [-20, -10, 0, 10, 20, 30]
  validation_cases: [[64, 3], [64, 1], [1, 3]]   # [subcarriers, paths]
  validation_trials: 128

site:                               # For experiment=site.
  trials: 16000                     # The most to learn from; fewer if they exceed 2^25 numbers in all.
  validation_trials: 128            # They choose the prior's kind and size. At most 15% of a file.
  steps: 600                        # Of the spectrum network. 0 learns the mixture alone.
  learning_rate: 0.01
  snr_db: [-5, 25]                  # Training draws each trial's SNR between these.
  validation_snr_db: [0, 10, 20]

screening:                          # The stage ahead of the estimator and of calibration; see docs/recordings.md.
  detect: true                      # Leave out what is zero, NaN, a filler, leakage or noise alone.
  weigh: true                       # Learn unequal noise, and noise ahead of the combiner.
  subcarriers: []                   # Indices from 0 to leave out in any case.
  antennas: []
  measurements: []

hydra:
  help:
    template: |
      Trains any module from Pilots to Estimate, and writes best.ckpt, last.ckpt and TensorBoard events.

      Common keys (write key=value, and quote lists):
        estimator=dlomp_unfolded       or dlomp_coherent_unfolded, sbl_net, lista, ldamp, oamp_net: as for the shipped weights
        --config-dir DIR estimator=X   Your own module or denoiser, from DIR/estimator/X.yaml
        front_end=learned              Also train a combiner's phases
        experiment=smoke               smoke, short, calibration or site
        data.path=FILE                 Train on a file in place of drawn channels
        'screening.subcarriers=[0,32]' Leave these out of the file; screening.detect=false keeps all others
        checkpoint=FILE                Start from these weights
        'estimator.frozen=[step]'      Leave groups of parameters alone
        'training.snr_db=[-10,20]' 'training.num_paths=[1,3]' 'training.num_subcarriers=[16]'
        system.num_antennas=512        Any field of the system
        system=panel                   or modular or ring, with estimator=dlomp_coherent_unfolded
        trainer.max_epochs=20          trainer=ddp trainer.devices=2 uses two processes
        output_dir=DIR                 Where everything goes. A killed run in it resumes

      Examples:
        nf-train experiment=smoke
        nf-train experiment=calibration data.path=pilots.npz output_dir=my_array

      In a checkout, nf-train is python train.py. --cfg job prints every key.
