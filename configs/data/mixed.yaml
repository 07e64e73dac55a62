defaults:
  - synthetic
  - _self_

sources:
  varied:
    weight: 3
  trajectories:
    _target_: deepcord.datamodules.trajectories.Trajectories
    weight: 1
    groups: [SE2, SE3, Sim3]
    root: ${data_dir}
    stride: random
    measurements: paper
  varied_trajectories:
    _target_: deepcord.datamodules.trajectories.Trajectories
    weight: 2
    groups: [SE2, SE3, Sim3]
    root: ${data_dir}
    stride: random
    measurements: varied
  trajectory_submaps:
    _target_: deepcord.datamodules.trajectories.Trajectories
    weight: 2
    groups: [SL4]
    root: ${data_dir}
    stride: random
    measurements: submaps

poses: [100, 500]
robots: [2, 8]
starts: {chordal: 2, align: 1, perturbed: 1}
