_target_: lightning.pytorch.loggers.WandbLogger
mode: ${oc.env:WANDB_MODE,offline}
project: ${oc.env:WANDB_PROJECT,deepcord}
name: null  # by default, the recipe and the run's folder
group: null  # by default, the recipe or the sweep
save_dir: ${paths.run}
resume: null
