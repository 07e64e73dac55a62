_target_: deepcord.datamodules.episodes.EpisodeDataModule
sources:
  topologies:
    _target_: deepcord.datamodules.synthetic.Topologies
    weight: 1
    groups: [SE2, SE3, Sim3]
    topologies: [grid, sphere, torus, helix, random_walk]
    noise: 1.0
    start_noise: 1.0
    loop_density: 1.0
  submaps:
    _target_: deepcord.datamodules.synthetic.Submaps
    weight: 1
    groups: [SL4]
folder: null  # your own g2o files
folder_weight: 1

group: ${group}
groups: null  # weights such as {SE3: 2, SE2: 1}, in place of the one group
poses: [60, 120]
robots: [2, 5]
starts: {chordal: 0, align: 0, perturbed: 1}
regimes: ${network}

batch_size: 4
batches_per_epoch: 16
validation_batches: 6
burn_in: 0
seed: ${seed}
validation_seed: 0
workers: 0
