# @package _global_
# The paper's network, data, loss and optimiser.
defaults:
  - override /policy: gps
  - override /data: paper
  - override /model/loss: paper

group: SE3
model:
  rounds: 50
  final_rate: 1.0
  solver: {safeguard: false, gradients: exact}
  validation: {safeguard: false}
  optimizer:
    lr: 5.0e-5
trainer:
  max_epochs: -1
  gradient_clip_val: null
callbacks:
  early_stopping:
    monitor: val/loss
    patience: 3
