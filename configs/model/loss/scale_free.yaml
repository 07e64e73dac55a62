_target_: deepcord.training.ScaleFreeLoss
floor: 1.0e-9
emphasis: 1.0
power: 0.0
