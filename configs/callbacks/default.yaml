best:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: ${paths.run}
  filename: best
  monitor: val/loss
  enable_version_counter: false
last:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: ${paths.run}
  filename: last
  enable_version_counter: false
export:
  _target_: deepcord.callbacks.export.ExportPolicy
  _recursive_: false
  paths: ["${paths.policy}", "${paths.latest}"]
  monitor: val/loss
  card:
    data: ${data}
    model: ${model}
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/loss
  patience: 3
  check_finite: false
progress:
  _target_: lightning.pytorch.callbacks.RichProgressBar
