# @package _global_
# Optuna's search for the lowest validation gap.
defaults:
  - override /hydra/sweeper: optuna

paths:
  latest: null
hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    params:
      model.optimizer.lr: tag(log, interval(1.0e-4, 3.0e-2))
