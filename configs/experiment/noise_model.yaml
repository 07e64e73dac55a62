# @package _global_
# The network of `--noise learned`, trained through the solver as a layer.
defaults:
  - override /data: noisy
  - override /model: noise

paths:
  policy: ${paths.run}/noise.safetensors
  latest: null
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
callbacks:
  export:
    _target_: deepcord.callbacks.export.ExportNoiseNetwork
  throughput: null
  figures: null
