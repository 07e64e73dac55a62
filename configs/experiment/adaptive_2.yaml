# @package _global_
# The steps of the shipped adaptive policy for two levels. `deepcord-tune` then fits its clusters.
defaults:
  - adaptive_1
  - _self_

data:
  poses: [400, 1400]
  robots: [3, 6]

network:
  thin: {bandwidth: 6000}  # Reports take their full size in training.

model:
  rounds: 30
  validation: {rounds: 20}
  stretch: {delay_2: 2.2, lossy: 4.5, thin: 3, bursts: 4, delay_20: 7, drop_20: 1.5, broken: 3.5,
    severe: 10}
  loss: {emphasis: 1.0, power: 0.08, floor: 1.0e-8}
  solver: {levels: 2, eager: true, coarse_budget: 3.0}

trainer:
  max_epochs: 8
  gradient_clip_val: 1.0
