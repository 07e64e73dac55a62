"""Training a policy by unrolling the solver. Lightning is loaded only by `module` and `run`."""

from deepcord.training.episode import Episode, SolverSettings, Trace, unroll
from deepcord.training.loss import Loss, PaperLoss, ScaleFreeLoss

__all__ = ["Episode", "Loss", "PaperLoss", "ScaleFreeLoss", "SolverSettings", "Trace", "unroll"]
