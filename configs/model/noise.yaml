_target_: deepcord.training.noise_model.NoiseModel
network:
  _target_: deepcord.noise.network.NoiseNetwork
  width: 32
  layers: 4
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 2.0e-3
