# `synthetic`, and as many graphs again on real trajectories wherever there are some.
defaults:
  - mixed
  - _self_

# One weight switches all of these off, and leaves your own folder.
sources:
  varied: {weight: "${oc.select:data.sources.topologies.weight,0}"}
  trajectories: {weight: "${..varied.weight}", most_closures: 800}
  varied_trajectories: {weight: "${..varied.weight}"}

poses: [150, 450]
robots: [2, 5]
starts: {chordal: 10, align: 0, perturbed: 1}
validation_batches: 8
