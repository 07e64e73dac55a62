# @package _global_
# Checks an installation in seconds, and leaves the latest policy alone.
defaults:
  - override /data: synthetic

paths:
  latest: null
policy:
  width: 8
  layers: 1
data:
  poses: [24, 32]
  robots: [2, 3]
  batch_size: 2
  batches_per_epoch: 4
  validation_batches: 2
model:
  rounds: 16  # Lossy links begin with ten rounds that leave the policy little to choose.
  validation: {rounds: 16}
  optimizer:
    lr: 1.0e-2
trainer:
  max_epochs: 2
callbacks:
  figures: {graphs: 2, rounds: 6}
