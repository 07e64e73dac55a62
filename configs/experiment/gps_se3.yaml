# @package _global_
# The recipe of the shipped gps_se3: a small anchored network, for one core.
defaults:
  - override /data: mixed
  - override /policy: gps_small
  - override /model/loss: scale_free

group: SE3
paths:
  latest: null
data:
  poses: [100, 300]
  starts: {chordal: 8, align: 1, perturbed: 1}
  burn_in: 60
  batch_size: 4
  batches_per_epoch: 50
  validation_batches: 8
model:
  rounds: 20
  loss: {power: 0.25}
  final_rate: 0.1
  solver:
    gradients: gauss_newton
  optimizer:
    lr: 2.0e-3
trainer:
  max_epochs: 4
callbacks:
  early_stopping: null
