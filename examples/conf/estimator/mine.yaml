_target_: examples.my_estimator.DelayFilter
num_delays: 4
