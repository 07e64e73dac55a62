"""Robots that solve while they drive. docs/robot-method.md explains the method."""

from deepcord.io.keys import symbol
from deepcord.robot.robot import Robot

__all__ = ["Robot", "symbol"]
