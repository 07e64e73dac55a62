_target_: lightning.Trainer
accelerator: cpu
devices: 1
max_epochs: 2
gradient_clip_val: 0.02  # Below most norms, so that one unstable problem cannot swamp the rest.
num_sanity_val_steps: 0
log_every_n_steps: 1
enable_model_summary: false
default_root_dir: ${paths.run}
accumulate_grad_batches: 1
