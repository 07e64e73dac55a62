# @package _global_
# The recipe of the shipped gps_sl4.
defaults:
  - gps_se3
  - _self_

group: SL4
policy:
  hold: 2  # A perturbed start changes faster from round to round.
data:
  poses: [80, 260]
  robots: [2, 6]
  starts: {chordal: 0, align: 0, perturbed: 1}
  weight_scales: [1, 1]
model:
  loss: {power: 0.1}
trainer:
  max_epochs: 18
  gradient_clip_val: 2.0
