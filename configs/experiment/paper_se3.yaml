# @package _global_
# The paper's network, loss and optimiser, on generated graphs of its size.
defaults:
  - override /policy: gps

group: SE3
data:
  source:
    poses: [500, 500]
    robots: [4, 4]
  batch_size: 16
  batches_per_epoch: 63
model:
  rounds: 50
  optimizer:
    lr: 5.0e-5
trainer:
  max_epochs: -1
  gradient_clip_val: null
