defaults:
  - data: mixed
  - network: every
  - _self_

job: gains  # or clusters
weights: null  # the policy whose clusters are fitted
links: [synchronous, drop_1, delay_2, lossy, severe]  # for each of which gains are searched

seed: 0
group: SE3
data_dir: ${oc.env:DEEPCORD_DATA,null}
threads: 1

# Only large or dense graphs have interfaces that the budget limits.
data:
  sources:
    topologies: {weight: 4, loop_density: 4.0}
    varied: {weight: 3}
  groups: {SE2: 1, SE3: 2}
  poses: [1000, 3000]
  robots: [3, 6]
  starts: {chordal: 1, align: 0, perturbed: 0}
  weight_scales: [1, 1]
  full_share: 0.2
  batch_size: 1
  batches_per_epoch: 16
  validation_batches: 48

network:
  thin: {bandwidth: 1000}

effort:
  _target_: deepcord.training.effort.Effort
  rounds: 50
  byte_weight: 0.25
  stretch: {delay_2: 2.2, lossy: 4.5, thin: 8, bursts: 4, delay_20: 7, drop_20: 1.5, broken: 3.5,
    severe: 10}

paths:
  outputs: outputs
  run: ${hydra:runtime.output_dir}

hydra:
  run:
    dir: ${paths.outputs}/tune/${now:%Y-%m-%d_%H-%M-%S}
  job:
    name: tune
  callbacks:
    ranking:
      _target_: deepcord.cli.sweep.Ranking
