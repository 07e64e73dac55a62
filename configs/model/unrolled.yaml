defaults:
  - loss: paper
  - _self_

_target_: deepcord.training.module.UnrolledSolver
policy: ${policy}
rounds: 20
synchronous_rounds: null
solver:
  _target_: deepcord.training.SolverSettings
  levels: 1
  safeguard: false
  gradients: exact
  coarse_budget: 2.0
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 3.0e-3
final_rate: 1.0
