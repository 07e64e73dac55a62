# @package _global_
# The last stage of the shipped adaptive policy for two levels. Given `weights` whose clusters have
# been fitted, it trains the steps again, among those clusters and on all that the solver meets.
defaults:
  - adaptive_2

seed: 4

policy:
  reads_cycle: true

data:
  sources:
    topologies: {weight: 3, loop_density: 3.0}
  poses: [500, 1600]
  starts: {chordal: 12, align: 1, perturbed: 1, tracked: 2}
  full_share: 0.35
  false_share: 0.1
  # One graph in ten has a gradient a hundred times the usual, which would swamp those beside it.
  batch_size: 1
  batches_per_epoch: 500
  validation_batches: 51

network:
  thin: {bandwidth: 2000}
  contacts:
    _target_: deepcord.network.Links
    outages:
      - {_target_: deepcord.network.Outage, robot: 0, start: 0, end: 12}
      - {_target_: deepcord.network.Outage, robot: 2, start: 25, end: 55}
  steady: {_target_: deepcord.network.Links, delay: 4, least_delay: 4, drop: 0.05}
  third_synchronous: ${.synchronous}
  also_delay_2: ${.delay_2}
  also_lossy: ${.lossy}

model:
  rounds: 40
  stretch: {drop_1: 1.3, drop_2: 1.3, drop_20: 1.8, delay_2: 2.6, also_delay_2: 2.6, lossy: 5,
    also_lossy: 5, thin: 3, bursts: 4, delay_20: 7, broken: 3.5, contacts: 3.5, steady: 5, severe: 11}
  # The stopping rule waits for the last digits, so they must count too.
  loss: {emphasis: 0.5, power: 0, floor: 1.0e-10}
  solver: {coarse_budget: 2.0}
  optimizer: {lr: 8.0e-4}

trainer:
  max_epochs: 3
  gradient_clip_val: 0.5  # Below most norms, so that every graph counts alike.

# The validation gap cannot see below 1e-8.
callbacks:
  best: {monitor: val/loss}
  export: {monitor: val/loss}
