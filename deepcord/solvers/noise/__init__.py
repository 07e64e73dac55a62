"""Estimating the measurements' noise during the rounds."""

from deepcord.solvers.noise.layer import Estimated
from deepcord.solvers.noise.neighbourhood import classes_in

__all__ = ["Estimated", "classes_in"]
