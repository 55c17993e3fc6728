_target_: nf_torch.OMP
dictionary:
  _target_: examples.my_dictionary.polar_start
  rings: 4
