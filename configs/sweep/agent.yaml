# @package _global_
# One trial of a W&B sweep. It must report to the server, and must not share a folder with another.
paths:
  latest: null
logger:
  mode: ${oc.env:WANDB_MODE,online}
hydra:
  run:
    dir: ${paths.outputs}/sweep/${oc.env:WANDB_SWEEP_ID,agent}/${oc.env:WANDB_RUN_ID,${now:%H-%M-%S}}
