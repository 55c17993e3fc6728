# @package _global_
# The comparisons that the paper leaves out.
studies: [fair_fight_los, fair_fight_multipath, positions, sum_rate]
