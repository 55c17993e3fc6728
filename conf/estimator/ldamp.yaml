# Our own small version of LDAMP (Metzler, Mousavi and Baraniuk, 2017).
_target_: nf_torch.Unrolled
iteration: amp
num_layers: 4
shared: false
denoiser:
  _target_: nf_torch.CNN
  width: 8
  depth: 4
checkpoint: ldamp   # The shipped weights. After a change above, train anew.
