_target_: deepcord.training.module.UnrolledSolver
policy: ${policy}
rounds: 20
loss:
  _target_: deepcord.training.PaperLoss
  monotonicity: 1.0
  damping: 5.0
  decay_rate: 0.5
  decay_offset: 5.0
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 3.0e-3
