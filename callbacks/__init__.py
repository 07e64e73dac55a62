"""Lightning callbacks, installed as `deepcord.callbacks`."""
