"""From a loaded graph to an answer: our solvers against GTSAM."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from deepcord import choices
from deepcord.evaluation.bench.gtsam_peer import GtsamPeer
from deepcord.evaluation.bench.slowest_path import slowest_path
from deepcord.evaluation.bench.timing import (
    Part,
    Ratio,
    Record,
    best_of,
    default_solver,
    milliseconds,
    seconds_of,
)
from deepcord.evaluation.metrics import gaps, geometric_mean, rounds_to_gap
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.network import Links
from deepcord.solvers import Solver, run
from deepcord.solvers.central import reference_optimum

GAP = 1e-3
_HORIZONS = (60, 500)
# GTSAM has solved a graph if it ends within this factor of its own error at our optimum.
NEAR_OPTIMUM = 1.01
_TARGETS = {
    "team": ("Default solver, all robots on one core", 2.0),
    "path": ("Default solver, slowest robot's path", 0.5),
    "central": ("`central`", 1.0),
}


def measure(graphs: Mapping[str, FactorGraph], robots: int, repeats: int) -> Part:
    records = [_record(name, graph, robots, repeats) for name, graph in graphs.items()]
    solved = [record for record in records if record["gtsam_solved"]]
    ratios = []
    for key, (name, target) in _TARGETS.items():
        mean = geometric_mean([r[key] / r["gtsam"] for r in solved]) if solved else None
        if key != "central" and not all(record["reached"] for record in solved):
            mean = None
        ratios.append(Ratio(f"{name} / GTSAM, {len(solved)} graphs", mean, target))
    columns = ["graph", "poses", "robots", "rounds", "GTSAM", "start", "all robots"]
    note = (
        f"Milliseconds, start included, and the ratio to GTSAM. The default solver runs to gap "
        f"{GAP:g}, and > marks a run that ended above it. GTSAM and `central` run until they stop. "
        "† GTSAM failed or ended away from the optimum, so the graph is left out of the means."
    )
    rows = [_row(record) for record in records]
    table = Table("Against GTSAM", [*columns, "slowest path", "`central`"], rows, note)
    return Part(records, table, ratios)


def rounds_needed(solver: Solver[Any], problem: Problem) -> tuple[int, bool, Tensor]:
    """The rounds to GAP or else all that were run, whether it was reached, and the best poses."""
    best_poses, optimum = reference_optimum(problem.graph, problem.start)
    for horizon in _HORIZONS:
        history = gaps(run(solver, problem, Links(), horizon).costs, optimum)
        if (needed := rounds_to_gap(history, GAP)) is not None:
            return needed, True, best_poses
    return len(history) - 1, False, best_poses


def _record(name: str, graph: FactorGraph, robots: int, repeats: int) -> Record:
    """Each solver has run once, untimed, before it is timed."""
    solver, central = default_solver(), default_solver("central")
    partition, whole = Partition.of(graph, robots), Partition.contiguous(graph.node_count, 1)
    problem = Problem(graph, partition, chordal_start(graph))
    rounds, reached, best_poses = rounds_needed(solver, problem)

    def team() -> None:
        run(solver, Problem(graph, partition, chordal_start(graph)), Links(), rounds)

    def alone() -> None:
        run(central, Problem(graph, whole, chordal_start(graph)), Links(), choices.ROUND_CAP)

    peer = GtsamPeer(graph)
    try:
        solved = peer.solve() <= NEAR_OPTIMUM * peer.error_at(best_poses)
        gtsam = best_of(repeats, lambda: seconds_of(peer.solve))
    except (IndexError, RuntimeError, ValueError):
        solved, gtsam = False, None
    start = best_of(repeats, lambda: seconds_of(lambda: chordal_start(graph)))
    return {
        "graph": name,
        "poses": graph.node_count,
        "robots": len(partition),
        "rounds": rounds,
        "reached": reached,
        "gtsam_solved": solved,
        "gtsam": gtsam,
        "start": start,
        "team": best_of(repeats, lambda: seconds_of(team)),
        "path": start + best_of(repeats, lambda: slowest_path(solver, problem, rounds)[0]),
        "central": best_of(repeats, lambda: seconds_of(alone)),
    }


def _row(record: Record) -> list[str]:
    gtsam, above = record["gtsam"], "" if record["reached"] else ">"

    def cell(key: str) -> str:
        ratio = f" ({record[key] / gtsam:.2f})" if record["gtsam_solved"] else ""
        return milliseconds(record[key]) + ratio

    return [
        *(str(record[key]) for key in ("graph", "poses", "robots")),
        f"{above}{record['rounds']}",
        ("" if gtsam is None else milliseconds(gtsam)) + ("" if record["gtsam_solved"] else "†"),
        milliseconds(record["start"]),
        above + cell("team"),
        above + cell("path"),
        cell("central"),
    ]
