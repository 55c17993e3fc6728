# Phase shifters that train.py learns with the estimator, and stores in its checkpoint.
_target_: nf_torch.LearnedCombiner
num_measurements: 128
