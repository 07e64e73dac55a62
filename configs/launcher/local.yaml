# @package _global_
# A sweep's trials at once on this machine, each in a process of its own.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 10080  # a week
