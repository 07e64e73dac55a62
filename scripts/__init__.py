"""Hydra entry points, installed as `deepcord.scripts`."""
