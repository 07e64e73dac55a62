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
  varied:
    _target_: deepcord.datamodules.synthetic.Varied
    weight: ${oc.select:data.sources.topologies.weight,0}
    groups: [SE2, SE3, Sim3]
  submaps:
    _target_: deepcord.datamodules.synthetic.Submaps
    weight: 1
    groups: [SL4]
folder: null  # your own g2o files
folder_weight: 1

group: ${group}
groups: null  # weights such as {SE3: 2, SE2: 1}, in place of the one group
planar_weight: 0.0  # the weight of SE2 batches beside 1 for SE3, when that is the one group
full_share: 0.0  # of batches under the full model, with uneven noise, landmarks and ranges
false_share: 0.0  # of the other batches, those with false loop closures to reject
poses: [150, 450]
robots: [2, 5]
starts: {chordal: 10, align: 0, perturbed: 1, scattered: 0, tracked: 0}
weight_scales: [1.0e-3, 10.0]
regimes: ${network}

batch_size: 4
batches_per_epoch: 30
validation_batches: 6
burn_in: 0
seed: ${seed}
validation_seed: 0
workers: null  # none on a CPU, and two beside another device
