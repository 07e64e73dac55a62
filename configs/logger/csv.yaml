_target_: lightning.pytorch.loggers.CSVLogger
save_dir: ${paths.run}
name: csv
version: ""
