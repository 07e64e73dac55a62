_target_: deepcord.datamodules.noisy.NoisyGraphs
noises: [mixed, heavy_tailed, gaussian]  # The last teaches it to leave even noise alone.
groups: [SE2, SE3, Sim3]
poses: [150, 400]
batch_size: 12
batches_per_epoch: 30
validation_batches: 30
seed: ${seed}
validation_seed: 0
