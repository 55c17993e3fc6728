# A walking user and two mirror images of it, with the exact geometry at every snapshot.
defaults:
  - multipath
  - _self_

exact_geometry: true
speed: 1.5
num_snapshots: 12
snapshot_interval: 5e-3
