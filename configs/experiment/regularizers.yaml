# @package _global_
# A minute with the paper's loss, for switching its regularisers on and off.
defaults:
  - override /data: synthetic
  - override /model/loss: paper

paths:
  latest: null
policy:
  anchor: stepped
  invariants: false
  hold: 1
data:
  sources:
    varied: {weight: 0}
  poses: [60, 120]
  starts: {chordal: 0}
  weight_scales: [1, 1]
  batches_per_epoch: 16
model:
  rounds: 20
  optimizer: {lr: 3.0e-3}
  final_rate: 1.0
  solver: {safeguard: false, gradients: exact}
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
callbacks:
  best: {monitor: val/loss}
  export: {monitor: val/loss}
  early_stopping: {monitor: val/loss}
