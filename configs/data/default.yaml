# `synthetic`, and as many graphs again on real trajectories wherever there are some.
defaults:
  - mixed
  - _self_

sources:
  # On small graphs with many closures one level hardly stalls, and a policy would learn to brake.
  topologies: {loop_density: 0.1}
  # One weight switches all of these off, and leaves your own folder.
  varied: {weight: "${oc.select:data.sources.topologies.weight,0}"}
  trajectories: {weight: "${..varied.weight}", most_closures: 800}
  varied_trajectories: {weight: "${..varied.weight}"}

poses: [400, 900]
robots: [4, 8]
starts: {chordal: 10, align: 0, perturbed: 0}
batches_per_epoch: 40
validation_batches: 8
