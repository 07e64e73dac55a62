defaults:
  - loss: scale_free
  - _self_

_target_: deepcord.training.module.UnrolledSolver
policy: ${policy}
rounds: 100
synchronous_rounds: null
stretch: {}  # by kind of link, a factor on the rounds of training and validation
solver:
  _target_: deepcord.training.SolverSettings
  levels: 1
  safeguard: true
  gradients: gauss_newton
  coarse_budget: 2.0
  linear_solver: cholesky
validation:
  _target_: deepcord.training.validation.ValidationSettings
  rounds: 100
  safeguard: true
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 1.5e-3
final_rate: 0.1
