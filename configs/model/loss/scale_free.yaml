_target_: deepcord.training.ScaleFreeLoss
floor: 1.0e-9
emphasis: 3.0
power: 0.5
# The paper's regularisers, at the weights that `sweep=regularizers` favours.
monotonicity: 1.0
damping: 0.001
decay_rate: 0.5
decay_offset: 5.0
