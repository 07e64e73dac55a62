# @package _global_
# The recipe of gps_se3 with the paper's free head, loss and horizon, to show what ours add.
defaults:
  - gps_se3
  - override /model/loss: paper
  - _self_

policy:
  anchored: false
model:
  rounds: 50
trainer:
  check_val_every_n_epoch: 3
