"""From a loaded graph to an answer of the same accuracy: `solve` with its defaults, and GTSAM."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from deepcord.api import solve
from deepcord.evaluation.bench.gtsam_peer import GtsamPeer
from deepcord.evaluation.bench.timing import (
    USERS_CORES,
    Part,
    Ratio,
    Record,
    best_of,
    milliseconds,
    on_cores,
    wall_seconds,
)
from deepcord.evaluation.metrics import geometric_mean
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph

ACCURACY, MOST_ITERATIONS = 1e-6, 100
_TIGHT = 1e-9
# GTSAM has solved a graph if it ends within this factor of its own error at our optimum.
_NEAR_OPTIMUM = 1.01
_TARGETS = {"deepcord": ("The default solver", 0.7), "central": ("`central`", 0.25)}


def measure(graphs: Mapping[str, FactorGraph], robots: int, repeats: int) -> Part:
    with on_cores(USERS_CORES) as cores:
        records = [_record(name, graph, robots, repeats) for name, graph in graphs.items()]
    solved = [record for record in records if record["gtsam_solved"]]
    ratios = [
        Ratio(
            f"{name} / GTSAM, {len(solved)} graphs",
            geometric_mean([x[key] / x["gtsam"] for x in solved]) if solved else None,
            target,
        )
        for key, (name, target) in _TARGETS.items()
    ]
    note = (
        f"Milliseconds by the wall clock on {cores} cores, to within {ACCURACY:g} of the optimum, "
        "and the ratio to GTSAM. The start and the search for outliers are included. "
        "† GTSAM failed or ended away from the optimum, so the graph is left out of the means."
    )
    columns = ["graph", "poses", "rounds", "GTSAM", "default solver", "`central`"]
    return Part(records, Table("Against GTSAM", columns, [*map(_row, records)], note), ratios)


def steps_to_optimum(costs: Sequence[float] | np.ndarray) -> int:
    """After how many the cost stays within `ACCURACY` of the last."""
    above = np.flatnonzero(np.abs(np.subtract(costs, costs[-1])) > ACCURACY * costs[-1])
    return int(above.max(initial=-1)) + 1


def _record(name: str, graph: FactorGraph, robots: int, repeats: int) -> Record:
    """An untimed run of each solver finds how many steps it needs."""
    record: Record = {"graph": name, "poses": graph.pose_count, "gtsam": None}
    for solver in _TARGETS:
        best = solve(graph, robots=robots, solver=solver, tolerance=_TIGHT)
        rounds = record[f"{solver}_rounds"] = steps_to_optimum(best.costs)
        timed = partial(solve, graph, robots=robots, solver=solver, rounds=rounds)
        record[solver] = best_of(repeats, partial(wall_seconds, timed))
    peer, plain = GtsamPeer(graph), solve(graph, solver="central", robust=False)
    try:
        errors = peer.solve(MOST_ITERATIONS)
    except (IndexError, RuntimeError, ValueError):
        return record | {"gtsam_solved": False}
    theirs = partial(peer.solve, steps_to_optimum(errors))
    record["gtsam"] = best_of(repeats, partial(wall_seconds, theirs))
    return record | {"gtsam_solved": errors[-1] <= _NEAR_OPTIMUM * peer.error_at(plain.poses)}


def _row(record: Record) -> list[str]:
    gtsam, solved = record["gtsam"], record["gtsam_solved"]
    return [
        *(str(record[key]) for key in ("graph", "poses", "deepcord_rounds")),
        ("" if gtsam is None else milliseconds(gtsam)) + "†" * (not solved),
        *(
            milliseconds(record[x]) + (f" ({record[x] / gtsam:.2f})" if solved else "")
            for x in _TARGETS
        ),
    ]
