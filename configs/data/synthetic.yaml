_target_: deepcord.datamodules.episodes.EpisodeDataModule
source:
  _target_: deepcord.datamodules.synthetic.SyntheticProblems
  group: ${group}
  topologies: [grid, sphere, torus, helix, random_walk]
  poses: [60, 120]
  robots: [2, 5]
  noise: 1.0
  start_noise: 1.0
  loop_density: 1.0
regimes: ${network}
batch_size: 4
batches_per_epoch: 16
validation_batches: 6
burn_in: 0
seed: ${seed}
validation_seed: 0
workers: 0
