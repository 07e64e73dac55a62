"""Robots that start in frames of their own, and agree on one by messages."""

from deepcord.solvers.aligned.solver import Aligned, AlignedState

__all__ = ["Aligned", "AlignedState"]
