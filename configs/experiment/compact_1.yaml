# @package _global_
# The shipped compact policy for one level.
defaults:
  - override /data: mixed
  - override /policy: compact
  - override /model/loss: scale_free

data:
  groups: {SE2: 1, SE3: 1}
  poses: [400, 1200]
  robots: [3, 6]
  starts: {chordal: 8, align: 1, perturbed: 1}
  weight_scales: [1, 1]
  batch_size: 4
  batches_per_epoch: 60
  validation_batches: 8

model:
  rounds: 100
  loss: {emphasis: 4.0, power: 0.25}
  solver: {safeguard: true, gradients: gauss_newton}
  optimizer: {lr: 5.0e-3}
  final_rate: 0.05

trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
