"""The results of one pass over the validation problems, gathered batch by batch."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from deepcord.training.ledger import SCORE, Ledger, Validation
from deepcord.training.validation import Standing, Standings, have_diverged, mean_gap, score

Columns = Mapping[str, Sequence[float]]


class Tally:
    def __init__(self) -> None:
        self._losses: dict[str, list[float]] = defaultdict(list)
        self._gaps: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        self._lost: dict[str, list[bool]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._losses)

    def add(self, links: str, losses: Columns, gaps: Columns) -> None:
        """One batch: each problem's terms of the loss by name, and its last gap by solver."""
        for name, values in losses.items():
            self._losses[name] += values
        for solver, values in gaps.items():
            self._gaps[solver][links] += values
        lost = have_diverged(np.array(gaps["policy"])) | np.array(losses["diverged"], dtype=bool)
        self._lost[links] += lost.tolist()

    def standings(self, solver: str) -> Standings:
        return {links: Standing.of(gaps) for links, gaps in self._gaps[solver].items()}

    def validation(self, steps: int, weights_are_finite: bool, ledger: Ledger) -> Validation:
        policy = self.standings("policy")
        most_lost = max(float(np.mean(lost)) for lost in self._lost.values())
        diverged = not weights_are_finite or most_lost >= 0.5
        metrics = {f"val/{name}": float(np.mean(values)) for name, values in self._losses.items()}
        for links, standing in policy.items():
            metrics[f"val/gap_{links}"] = standing.gap
            metrics[f"val/gap_over_fixed_{links}"] = standing.gap / ledger.fixed[links].gap
        metrics["val/gap"] = mean_gap(policy)
        metrics[SCORE] = math.inf if diverged else score(policy, ledger.untrained)
        return Validation(steps, policy, metrics, diverged)
