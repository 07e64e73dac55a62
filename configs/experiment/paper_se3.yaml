# @package _global_
# The paper's network, data, loss and optimiser.
defaults:
  - override /policy: gps
  - override /data: paper

group: SE3
model:
  rounds: 50
  optimizer:
    lr: 5.0e-5
trainer:
  max_epochs: -1
  gradient_clip_val: null
callbacks:
  early_stopping:
    patience: 3
