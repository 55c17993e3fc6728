# Our own small version of LISTA (Gregor and LeCun, 2010) on the polar dictionary.
_target_: nf_torch.Unrolled
iteration: ista
num_layers: 8
shared: false
denoiser:
  _target_: nf_torch.SoftThreshold
  dictionary: polar
checkpoint: lista   # The shipped weights. After a change above, train anew.
