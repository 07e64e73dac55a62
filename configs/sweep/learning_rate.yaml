# @package _global_
paths:
  latest: null
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.optimizer.lr: 1.0e-3,3.0e-3,1.0e-2
