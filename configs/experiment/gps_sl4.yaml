# @package _global_
# The recipe of the shipped gps_sl4.
defaults:
  - gps_se3
  - _self_

group: SL4
data:
  poses: [80, 250]
  robots: [2, 6]
  starts: {chordal: 0, align: 1, perturbed: 4}
model:
  solver:
    safeguard: true  # Without it, some perturbed starts leave the domain of the logarithm.
trainer:
  max_epochs: 3
