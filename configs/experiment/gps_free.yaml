# @package _global_
# The paper's free head, loss, data and learning rate, at the size and for the steps of gps_se3.
defaults:
  - paper_se3
  - override /policy: gps_medium
  - _self_

paths:
  latest: null
policy:
  anchored: false
data:
  batch_size: 4
  batches_per_epoch: 100
  validation_batches: 8
model:
  solver: {gradients: gauss_newton}
trainer:
  max_epochs: 10
  check_val_every_n_epoch: 2
  gradient_clip_val: 1.0
callbacks:
  early_stopping: null
