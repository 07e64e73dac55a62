"""Training a policy by unrolling the solver. Lightning is loaded only by `module` and `run`."""

from deepcord.training.episode import Episode, Trace, unroll
from deepcord.training.loss import Loss, PaperLoss

__all__ = ["Episode", "Loss", "PaperLoss", "Trace", "unroll"]
