defaults:
  - common
  - system: default
  - scenario: los
  - front_end: two_subarrays
  - estimator: dlomp
  - _self_
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

# Each is a name, or {estimator: NAME, name: LABEL, ...} with keys to change.
baselines: [pomp_uniform, pomp_nonuniform, genie_ls]
refine: false        # Also report each grid-based estimator after off-grid refinement.
add_diffuse: null    # classical or learned: also report each other estimator with the diffuse stage at its end.
                     # The stage sees only the pilots left unexplained, so ls and lmmse gain next to nothing.
snr_db: [-10, -5, 0, 5, 10, 15, 20]
trials: null         # null: 300 drawn trials, or all of a file.
bounds: true         # Add the Cramér-Rao bounds for drawn point paths.
extras: []           # Also measure any of: sum_rate, positions, cost (the paper's Table I), and complexity (the
                     # parameters and operations of any estimator).
distance: null       # Put every user this many metres away, in place of scenario.distance_range. Sweep it with
                     # sweep.key=distance; see docs/paper.md.

screening:           # The stage ahead of every estimator; see docs/recordings.md.
  detect: true       # Leave out what is zero, NaN, a filler, leakage or noise alone.
  weigh: true        # Learn unequal noise, and noise ahead of the combiner.
  subcarriers: []    # Indices from 0 to leave out in any case.
  antennas: []
  measurements: []

estimates: {}        # Files of estimates to score beside ours, as {name: path}.
export: null         # npz, mat or h5: also write the trials as a data file.
save_estimates: null # mat or h5, beside the .npz estimates of a file's pilots. null: mat for a .mat file.

task: compare        # or speed; or link, through experiment=link; or correlation, coherence, recovery: the paper's theory.
studies: []          # Experiments to run in turn, each in its own folder.
benchmarks: []       # Published laws from conf/benchmark, in place of the set-up above; see docs/benchmarks.md.
site:                # How their site priors are learned. null: as in train.py.
  trials: null
  validation_trials: null
  steps: null
sweep:               # Repeat the run for each value of any key.
  key: null
  values: []

link:                      # The uplink of experiment=link; see docs/tutorials/sionna.md.
  speed: 0                 # Of every user, in m/s.
  users: 4
  rows: 4
  columns: 8
  polarisations: 2
  carrier_frequency: 3.5e9
  subcarrier_spacing: 30e3
  fft_size: 128
  guards: [4, 3]           # Empty subcarriers below and above the band.
  dc_null: true
  cyclic_prefix: 9         # In samples.
  symbols: 14
  pilot_symbols: [2, 11]   # The OFDM symbols with Kronecker pilots, from 0.
  bits_per_symbol: 4
  code_rate: 0.5
  normalise: true          # Give each user's channel unit power in each slot.
  ebno: false              # snr_db is Eb/N0, and not one user's SNR at one antenna.
  decode: true             # false measures only the channel's error.
  training_slots: 200      # For the covariances of lmmse and lmmse_joint.

title: null
plots: [nmse_db]     # Columns of the results to plot.
plot_style: null     # A Matplotlib style over ours: a name, a .mplstyle file, {rcParam: value}, or a list of those.
                     # column fits one column of a two-column paper.
pictures: 1          # The number of trials whose main estimate is drawn, as trial_<index>.png.
redraw: null         # The folder of an earlier run: draw its plots again, and run nothing.

precision: single    # single or double
device: auto         # auto, cpu or cuda
memory_budget_mb: 256

hydra:
  help:
    template: |
      Compares near-field channel estimators on identical channels and noise.

      Common keys (write key=value, and quote lists):
        estimator=dlomp        The main estimator: dlomp, dlomp_literal, dlomp_unfolded, dlomp_coherent,
                               dlomp_coherent_unfolded, pomp_uniform, pomp_nonuniform, omp_farfield, ls, lmmse,
                               gmm, genie_ls, lista, ldamp, oamp_net, sbl, sbl_net, psomp, psigw, hf_omp, music
        'baselines=[ls]'       More estimators on the same trials
        refine=true            Also report grid-based estimators after refinement
        add_diffuse=learned    Also report the others with the diffuse stage; estimator.diffuse=false takes it off ours
        scenario=multipath     Point paths: los, multipath, miscalibrated or partly_visible; scenario.num_paths=5
        scenario=clustered     Random clusters; scenario.max_clusters=8 scenario.los_probability=1
        scenario=umi           TR 38.901: umi, uma or office; scenario.los=false. Needs pip install sionna-no-rt
        front_end=hybrid       two_subarrays, random_selection, hybrid, learned or full; front_end.num_measurements=64
        front_end=subarrays    An RF chain for each block of antennas; front_end.size=4 front_end.tilt_deg=-6 (or null)
        front_end=beams        DFT beams; front_end.selection=sector, every or random
        num_paths=auto         What estimators are told
        'snr_db=[0,10]' trials=1000 seed=1
        system.num_antennas=512 system.carrier_frequency=60e9 'system.distance_range=[10,100]'
        system=panel           Other arrays: panel, modular or ring; system.rows=16 system.polarisations=2. They
                               need estimator=dlomp_coherent, and suit front_end=random_selection. With data.path,
                               they describe the file's array
        noise_at=antennas      Put the noise ahead of the front end
        data.path=FILE         A .npz, .npy, .mat or .h5 file in place of drawn channels; with data.preset=sionna,
                               data.keys.combiner=Phi or 'data.axes.h=[antenna,subcarrier,trial]' if needed
        screening.detect=false Keep zero and leaking pilots; 'screening.subcarriers=[0,32]' names what to leave out
        checkpoint=FILE        Weights that train.py wrote. Default: the shipped ones
        experiment=paper       A named set-up: paper, beyond_paper, speed, scale, or one of their studies
        experiment=link        Block errors on Sionna's uplink; link.speed=30. link_bench is Sionna Bench's set-up
        experiment=benchmarks  Our figures beside those of published learned estimators; 'benchmarks=[vae]' runs one
        experiment=distance    NMSE against the user's distance: sweep.key=distance. distance=20 fixes one, in metres
        experiment=complexity  Parameters, operations and time of each estimator; 'extras=[complexity]' in any run
        plot_style=column      Plots for one column of a paper; or any Matplotlib style, by name or file
        export=mat             Also write the trials; +estimates.NAME=FILE scores another program's estimates
        pictures=3             Draw the first 3 trials as trial_<index>.png, at the SNR nearest 10 dB. Default: 1
        output_dir=DIR         Where everything goes. A stopped run in it resumes; redraw=DIR only plots

      Examples:
        nf-evaluate estimator=dlomp_coherent scenario=multipath 'snr_db=[10]'
        nf-evaluate estimator=dlomp_coherent data.path=pilots.mat
        nf-evaluate sweep.key=front_end.num_measurements 'sweep.values=[64,96,128]' 'snr_db=[6]'
        nf-evaluate estimator=dlomp_coherent system=panel front_end=random_selection 'snr_db=[10]'
        nf-evaluate --config-dir my_conf estimator=mine

      In a checkout, nf-evaluate is python evaluate.py. --cfg job prints every key; --hydra-help explains
      --multirun and --config-dir.
