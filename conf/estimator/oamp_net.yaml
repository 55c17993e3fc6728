# Our own small version of OAMP-Net (He, Wen, Jin and Li, 2018), with a CNN as its denoiser.
_target_: nf_torch.Unrolled
iteration: oamp
num_layers: 4
shared: true
denoiser:
  _target_: nf_torch.CNN
  width: 8
  depth: 4
checkpoint: oamp_net   # The shipped weights. After a change above, train anew.
