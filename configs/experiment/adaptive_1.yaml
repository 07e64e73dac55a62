# @package _global_
# The shipped adaptive policy for one level.
defaults:
  - adaptive_2
  - _self_

data:
  poses: [700, 1800]
  robots: [3, 7]
  batches_per_epoch: 128
  validation_batches: 32

# One level has the most to gain or lose on good links, so they come more often.
network:
  thin: {bandwidth: 20}
  third_synchronous: ${.synchronous}
  also_drop_1: ${.drop_1}
  fourth_synchronous: ${.synchronous}
  third_drop_1: ${.drop_1}

model:
  rounds: 100
  validation: {rounds: 100}
  stretch: null
  loss: {emphasis: 8.0, power: 0.55, floor: 1.0e-9}
  solver: {levels: 1}

trainer:
  max_epochs: 5
  gradient_clip_val: 1.0e-3  # Below every norm, so each kind of link counts alike whatever its gap.

# The mean gap would go by the easy graphs.
callbacks:
  best: {monitor: val/loss}
  export: {monitor: val/loss}
