# @package _global_
# The grid that the default recipe's weights were taken from.
paths:
  latest: null
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.loss.monotonicity: 0,1,10
      model.loss.damping: 0,0.001
