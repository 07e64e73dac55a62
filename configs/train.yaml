defaults:
  - _self_
  - data: default
  - network: mixed
  - policy: gps_small
  - model: unrolled
  - trainer: cpu
  - logger: wandb
  - callbacks: default
  - experiment: null
  - sweep: null
  - launcher: null

seed: 0
group: SE3
resume: null
weights: null  # a policy's name or file, to start from in place of random weights
data_dir: ${oc.env:DEEPCORD_DATA,null}
threads: 1  # PyTorch threads in each process; null leaves its default

paths:
  outputs: outputs
  run: ${hydra:runtime.output_dir}
  policy: ${paths.run}/policy.safetensors
  latest: ${paths.outputs}/policy.safetensors

hydra:
  run:
    dir: ${paths.outputs}/train/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: ${paths.outputs}/sweep/${now:%Y-%m-%d_%H-%M-%S}
  job:
    name: train
  callbacks:
    ranking:
      _target_: deepcord.cli.sweep.Ranking
