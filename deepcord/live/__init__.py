"""Robots that solve while they drive. docs/live.md explains the method."""

from deepcord.live.keys import symbol
from deepcord.live.robot import Robot

__all__ = ["Robot", "symbol"]
