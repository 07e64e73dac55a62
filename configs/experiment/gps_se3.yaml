# @package _global_
# The recipe of the shipped gps_se3: the paper's network at half its width, for hours on one core.
defaults:
  - override /data: mixed
  - override /network: delays
  - override /policy: gps_medium
  - override /model/loss: scale_free

group: SE3
paths:
  latest: null
data:
  planar_weight: 0.5
  poses: [200, 900]
  robots: [3, 6]
  starts: {chordal: 10, align: 1, perturbed: 1}
  batch_size: 4
  batches_per_epoch: 100
  validation_batches: 16
model:
  rounds: 100
  final_rate: 0.03
  loss: {monotonicity: 0, damping: 0}
  # Without the safeguard, so that the policy is stable by itself under --faithful.
  solver: {safeguard: false, gradients: gauss_newton}
  validation: {safeguard: false}
  optimizer:
    lr: 1.5e-3
trainer:
  max_epochs: 10
callbacks:
  early_stopping: null
