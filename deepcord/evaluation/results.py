"""The scores of each run."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch

from deepcord.evaluation.metrics import Array, gaps, map_distances, rounds_to_gap
from deepcord.evaluation.plan import Case
from deepcord.evaluation.runner import Outcome, Record
from deepcord.graph.alignment import trajectory_error

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Result:
    """A case and its record. A score that the run does not have is None."""

    case: Case
    record: Record
    target_gap: float

    @property
    def applies(self) -> bool:
        return self.record.outcome is not Outcome.NOT_APPLICABLE

    @property
    def finished(self) -> bool:
        return self.record.outcome is Outcome.FINISHED

    @cached_property
    def gaps(self) -> Array:
        """[rounds + 1] held after an early stop, and 1 throughout unless the run finished."""
        if not self.finished:
            return np.ones(self.case.rounds + 1)
        history = gaps(self.record.costs, self.case.instance.optimum)
        return np.pad(history, (0, self.case.rounds + 1 - len(history)), mode="edge")

    @property
    def cost(self) -> float | None:
        return float(self.record.costs[-1]) if self.finished else None

    @property
    def reached(self) -> int | None:
        """The first round at the target gap."""
        return rounds_to_gap(self.gaps, self.target_gap)

    @property
    def rounds_spent(self) -> int:
        """Rounds to the target gap, or the whole budget."""
        return self.case.rounds if self.reached is None else self.reached

    @property
    def bytes_spent(self) -> float | None:
        """Bytes to the target gap, or all that were sent."""
        sent = self.record.bytes_sent
        return float(sent[min(self.rounds_spent, len(sent) - 1)]) if len(sent) else None

    @property
    def milliseconds(self) -> float | None:
        return 1e3 * float(self.record.seconds.mean()) if len(self.record.seconds) else None

    @cached_property
    def trajectory_error(self) -> float | None:
        graph, poses = self.case.instance.graph, self.record.poses
        if not self.finished or poses is None or graph.ground_truth is None:
            return None
        return trajectory_error(graph.group, torch.from_numpy(poses), graph.ground_truth)

    @cached_property
    def map_distances(self) -> tuple[float | None, ...]:
        """Accuracy, completion and Chamfer distance against the central solution."""
        instance, poses = self.case.instance, self.record.poses
        if not self.finished or poses is None or instance.central is None:
            return None, None, None
        return map_distances(instance.graph.group, torch.from_numpy(poses), instance.central)

    def row(self) -> dict[str, Any]:
        """One line of `runs.csv`."""
        case, condition = self.case, self.case.condition
        return {
            "graph": case.instance.name,
            "method": case.method.label,
            "regime": condition.regime,
            "delay": condition.links.delay,
            "drop": condition.links.drop,
            "start": condition.start,
            "perturbation": condition.perturbation,
            "robots": condition.robots or len(case.partition()),
            "seed": case.seed,
            "outcome": self.record.outcome.value,
            "reason": self.record.reason,
            "optimum": case.instance.optimum,
            "initial_cost": float(self.record.costs[0]) if len(self.record.costs) else None,
            "cost": self.cost,
            "gap": float(self.gaps[-1]) if self.applies else None,
            "rounds_to_gap": self.reached,
            "bytes_to_gap": None if self.reached is None else self.bytes_spent,
            "trajectory_error": self.trajectory_error,
            "milliseconds_per_round": self.milliseconds if case.timed else None,
        }


def grouped(results: Iterable[Result], key: Callable[[Case], Key]) -> dict[Key, list[Result]]:
    """The results that share each value of `key`, in order of first appearance."""
    groups = defaultdict(list)
    for result in results:
        groups[key(result.case)].append(result)
    return dict(groups)


def by_method(results: Iterable[Result]) -> dict[str, list[Result]]:
    return grouped(results, lambda case: case.method.label)


def by_graph(results: Iterable[Result]) -> dict[str, list[Result]]:
    return grouped(results, lambda case: case.instance.name)


def by_condition(results: Iterable[Result]) -> dict[str, list[Result]]:
    return grouped(results, lambda case: str(case.condition))
