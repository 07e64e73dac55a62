"""What validation has found in a run, which weights are kept, and the verdict on the run."""

import math
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor, nn

from deepcord.errors import InputError
from deepcord.training.validation import Standing, Standings, mean_gap

SCORE = "val/score"
# Far above what another processor's rounding does to a gap.
_SAME_GAP = 1e-2


class Verdict(StrEnum):
    IMPROVED = "improved"
    NO_BETTER = "no better"
    DIVERGED = "diverged"
    UNVALIDATED = "not validated"


@dataclass(frozen=True)
class Validation:
    """The policy after `steps` optimiser steps.

    Attributes:
        standings: by kind of link.
        metrics: all that was logged under `val/`.
        diverged: whether a weight is not finite, or half the problems of some link were lost.
    """

    steps: int
    standings: Standings
    metrics: dict[str, float]
    diverged: bool

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Validation":
        standings = {name: Standing(**each) for name, each in stored["standings"].items()}
        return cls(**{**stored, "standings": standings})


class Ledger:
    """Keeps the weights of the validation at which `monitor` was lowest.

    Attributes:
        untrained, fixed: the standings of the untrained policy and of the fixed schedule.
        first, last, best: validations. The first is before training, if that was asked for.
    """

    def __init__(self) -> None:
        self.monitor = SCORE
        self.untrained: Standings = {}
        self.fixed: Standings = {}
        self.first: Validation | None = None
        self.last: Validation | None = None
        self.best: Validation | None = None
        self._weights: dict[str, Tensor] = {}
        self._inherited: dict[str, Any] | None = None

    def enter(self, validation: Validation, network: nn.Module) -> None:
        if self.monitor not in validation.metrics:
            known = ", ".join(validation.metrics)
            raise InputError(f"validation has no {self.monitor} to choose by. It has {known}.")
        self._accept_inheritance()
        self.first, self.last = self.first or validation, validation
        least = math.inf if self.best is None else self.best.metrics.get(self.monitor, math.inf)
        if (
            validation.steps
            and not validation.diverged
            and validation.metrics[self.monitor] < least
        ):
            self.best = validation
            with torch.inference_mode(False):
                self._weights = {k: v.to("cpu", copy=True) for k, v in network.state_dict().items()}

    @property
    def verdict(self) -> Verdict:
        if self.last is None:
            return Verdict.UNVALIDATED
        if self.last.diverged and self.last.steps:
            return Verdict.DIVERGED
        improved = self.best is not None and self.best.metrics[SCORE] < 1
        return Verdict.IMPROVED if improved else Verdict.NO_BETTER

    @property
    def best_weights(self) -> dict[str, Tensor] | None:
        return self._weights or None

    def state_dict(self) -> dict[str, Any] | None:
        """Plain data, so that a checkpoint opens without running code."""
        if self.first is None or self.best is None:
            return None
        validations = {"first": asdict(self.first), "best": asdict(self.best)}
        return {**validations, "weights": self._weights, "rivals": self._rivals()}

    def inherit(self, state: dict[str, Any] | None) -> None:
        """Carry on an earlier run's record, if the next validation proves to be on its problems."""
        self._inherited = state

    def _accept_inheritance(self) -> None:
        state, self._inherited = self._inherited, None
        if state is None or state["best"]["standings"].keys() != self.fixed.keys():
            return
        pairs = zip(state["rivals"], self._rivals(), strict=True)
        if all(math.isclose(then, now, rel_tol=_SAME_GAP) for then, now in pairs):
            self.best, self._weights = Validation.restored(state["best"]), state["weights"]
            if "first" in state:
                self.first = Validation.restored(state["first"])

    def _rivals(self) -> list[float]:
        return [mean_gap(self.untrained), mean_gap(self.fixed)]
