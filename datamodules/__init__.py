"""Training data, installed as `deepcord.datamodules`."""
