_target_: deepcord.training.PaperLoss
monotonicity: 1.0
damping: 5.0
decay_rate: 0.5
decay_offset: 5.0
