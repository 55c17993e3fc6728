# @package _global_
# A results section: your DL-OMP layer against the field's baselines. From the repository's root:
#   python evaluate.py --config-dir examples/conf experiment=my_paper
# Add checkpoint=FILE once you have trained the layer, and trials=1000 for smooth curves.
studies: [my_snr, my_pilots, my_distance, my_costs]
