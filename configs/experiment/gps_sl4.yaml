# @package _global_
# The recipe of the shipped gps_sl4.
defaults:
  - gps_se3
  - _self_

group: SL4
data:
  poses: [80, 260]
  robots: [2, 6]
  starts: {chordal: 0, align: 0, perturbed: 1}
  weight_scales: [1, 1]
model:
  loss: {power: 0.1}
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 4  # A validation takes as long as 30 steps.
