# @package _global_
# A Slurm job for each trial. The outputs must be on a disk that all nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 720
    cpus_per_task: 2
    mem_gb: 16
    array_parallelism: 16
