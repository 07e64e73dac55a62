"""The paper's figures, for the cases that repeat one of its runs."""

import math
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from deepcord.evaluation.plan import Case
from deepcord.network import Links

_ROUNDS = 100
_REGIMES = {Links(): "synchronous", Links(delay=10, drop=0.1): "lossy"}
_FOUR_DIGITS = 1e-3


def published(case: Case, metric: str) -> float | None:
    """The paper's value, if graph, robots, links, start and rounds are all the paper's.

    A graph is known by its size and optimum and never by its name, so no stand-in can match.
    """
    condition, graph = case.condition, case.instance.graph
    if case.rounds != _ROUNDS or condition.perturbation or condition.links not in _REGIMES:
        return None
    start = "chordal" if condition.start == "default" else condition.start
    for entry in _graphs():
        if (
            (entry["poses"], entry["edges"]) == (graph.node_count, graph.edge_count)
            and math.isclose(entry["optimum"], case.instance.optimum, rel_tol=_FOUR_DIGITS)
            and entry["robots"] == (condition.robots or len(case.partition()))
        ):
            values = entry.get(metric, {}).get(f"{start} {_REGIMES[condition.links]}", {})
            return values.get(case.method.paper)
    return None


@cache
def _graphs() -> list[Any]:
    stored: Any = OmegaConf.to_container(OmegaConf.load(Path(__file__).with_suffix(".yaml")))
    return list(stored["graphs"].values())
