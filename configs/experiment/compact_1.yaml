# @package _global_
# The shipped compact policy for one level.
defaults:
  - override /data: mixed
  - override /policy: compact
  - override /model/loss: scale_free

data:
  groups: {SE2: 3, SE3: 4, SL4: 1}
  poses: [200, 1000]
  robots: [3, 6]
  starts: {chordal: 8, align: 1, perturbed: 1}
  batch_size: 4
  batches_per_epoch: 40
  validation_batches: 8

model:
  rounds: 100
  loss: {emphasis: 3.0}
  solver: {safeguard: true, gradients: gauss_newton}
  optimizer: {lr: 6.0e-3}
  final_rate: 0.05

trainer:
  max_epochs: 8

callbacks:
  early_stopping: {patience: 8}
