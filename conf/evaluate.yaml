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
snr_db: [-10, -5, 0, 5, 10, 15, 20]
trials: null         # null: 300 drawn trials, or all of a file.
bounds: true         # Add the Cramér-Rao bounds for drawn channels.
extras: []           # Also measure any of: sum_rate, positions, cost.

estimates: {}        # Files of estimates to score beside ours, as {name: path}.

task: compare        # or speed; or correlation, coherence, recovery: the paper's theory.
studies: []          # Experiments to run in turn, each in its own folder.
sweep:               # Repeat the run for each value of any key.
  key: null
  values: []

title: null
plots: [nmse_db]     # Columns of the results to plot.
redraw: null         # The folder of an earlier run: draw its plots again, and run nothing.

precision: single    # single or double
device: auto         # auto, cpu or cuda
memory_budget_mb: 256
