# The fixed-depth network for compact lines and panels with every antenna measured; see docs/sbl_net.md.
_target_: nf_torch.SBLNet
num_layers: 2
taps: 36          # The strongest delays, which get a prior power in each beam.
dimensions: 16    # The size of each beam's solve.
width: 16
checkpoint: sbl_net   # The shipped weights; none is the classical method. After a change above, train anew.
