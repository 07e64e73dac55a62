"""What a run needs of the LightningModule that it trains."""

from typing import NamedTuple

from lightning import LightningModule
from torch import nn

from deepcord.training.ledger import Ledger


class Headings(NamedTuple):
    """For the closing table: its title, what its rows are, the rival, and what was trained."""

    title: str
    rows: str
    rival: str
    trained: str


class Recipe(LightningModule):
    """Each validation goes into `ledger`, which decides on the weights to keep.

    Attributes:
        steps: the optimiser steps that the weights have had, earlier runs included.
    """

    def __init__(self) -> None:
        super().__init__()
        self.ledger, self.steps = Ledger(), 0

    @property
    def headings(self) -> Headings:
        raise NotImplementedError

    def kept(self) -> nn.Module:
        """A copy of what is trained, with the best weights, or the present ones if none are."""
        raise NotImplementedError
