# @package _global_
# The shipped adaptive policy for one level.
defaults:
  - override /data: mixed
  - override /network: every
  - override /policy: adaptive
  - override /model/loss: scale_free

data:
  groups: {SE2: 1, SE3: 1}
  poses: [600, 1800]
  robots: [3, 7]
  starts: {chordal: 10, align: 1, perturbed: 1}
  weight_scales: [1, 1]
  full_share: 0.2
  batch_size: 4
  batches_per_epoch: 120
  validation_batches: 24

model:
  rounds: 100
  loss: {emphasis: 6.0, power: 0.4}
  solver: {safeguard: true, gradients: gauss_newton}
  optimizer: {lr: 3.0e-3}
  final_rate: 0.05

trainer:
  max_epochs: 6
  gradient_clip_val: 0.3

callbacks:
  early_stopping: null
