# @package _global_
# The shipped compact policy for two levels, which is the default.
defaults:
  - compact_1
  - _self_

data:
  robots: [3, 5]

model:
  synchronous_rounds: 50
  loss: {emphasis: 1.0}
  solver: {levels: 2, coarse_budget: 0.7}

trainer:
  max_epochs: 7
