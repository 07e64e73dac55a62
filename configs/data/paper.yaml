# The paper's 1,000 synthetic graphs to 1,440 over real trajectories, as shares of a stream.
defaults:
  - mixed
  - _self_

sources:
  topologies: {weight: 1000, poses: [500, 500], robots: [4, 4]}
  submaps: {weight: 1000, poses: [500, 500], robots: [4, 4]}
  trajectories:
    weight: 1440
    poses: ["${data.poses.1}", "${data.poses.1}"]
    stride: paper
    most_closures: 5000  # exact gradients take 17 GB for a graph with 34,000
  trajectory_submaps: {weight: 1440, poses: ["${data.poses.1}", "${data.poses.1}"], stride: paper}
  varied: {weight: 0}
  varied_trajectories: {weight: 0}
folder_weight: 2440

poses: [350, 500]
robots: [2, 8]
starts: {chordal: 0, align: 0, perturbed: 0, scattered: 1}
weight_scales: [1, 1]
batch_size: 16
batches_per_epoch: 153
validation_batches: 16
