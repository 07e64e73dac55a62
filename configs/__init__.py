"""Hydra configuration, installed as `deepcord.configs`."""
