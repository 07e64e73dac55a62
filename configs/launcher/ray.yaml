# @package _global_
# A Ray task for each trial.
defaults:
  - override /hydra/launcher: ray

hydra:
  mode: MULTIRUN
  launcher:
    ray:
      init: {address: local, include_dashboard: false}
      remote: {num_cpus: 1, max_calls: 1}  # A new process for each trial frees its memory.
