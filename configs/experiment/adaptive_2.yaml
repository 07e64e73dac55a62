# @package _global_
# The steps of the shipped adaptive policy for two levels. `deepcord-tune` can fit its clusters.
defaults:
  - override /data: mixed
  - override /network: every
  - override /policy: adaptive
  - override /model/loss: scale_free

data:
  groups: {SE2: 1, SE3: 1}
  poses: [400, 1400]
  robots: [3, 6]
  starts: {chordal: 10, align: 1, perturbed: 1}
  weight_scales: [1, 1]
  full_share: 0.2
  batch_size: 4
  batches_per_epoch: 120
  validation_batches: 24

network:
  thin: {bandwidth: 6000}  # Reports take their full size in training.

model:
  rounds: 30
  validation: {rounds: 20}
  stretch: {delay_2: 2.2, lossy: 4.5, thin: 3, bursts: 4, delay_20: 7, drop_20: 1.5, broken: 3.5,
    severe: 10}
  loss: {emphasis: 1.0, power: 0.08, floor: 1.0e-8, monotonicity: 0, damping: 0}
  solver: {levels: 2, coarse_budget: 3.0}
  optimizer: {lr: 3.0e-3}
  final_rate: 0.05

trainer:
  max_epochs: 8
  gradient_clip_val: 1.0

# The score goes by the worst kind of link, which among twelve is mostly chance.
callbacks:
  best: {monitor: val/gap}
  export: {monitor: val/gap}
  early_stopping: null
