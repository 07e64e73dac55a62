_target_: lightning.pytorch.loggers.WandbLogger
mode: ${oc.env:WANDB_MODE,offline}
project: ${oc.env:WANDB_PROJECT,deepcord}
name: null
save_dir: ${paths.run}
resume: null
