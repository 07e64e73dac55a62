"""The full model on pose graphs: its rounds, its time, and whether GTSAM can improve on it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deepcord.api import solve
from deepcord.evaluation.bench.gtsam_peer import GtsamPeer, polished
from deepcord.evaluation.bench.peer import GAP, NEAR_OPTIMUM, rounds_needed
from deepcord.evaluation.bench.timing import (
    Part,
    Ratio,
    Record,
    best_of,
    default_solver,
    milliseconds,
    seconds_of,
)
from deepcord.evaluation.metrics import geometric_mean
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.models import under_full_model
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.solvers.starts import start_of


def measure(
    graphs: Mapping[str, FactorGraph], others: Mapping[str, FactorGraph], robots: int, repeats: int
) -> Part:
    """`others` are solved and checked, and left out of the means."""
    timed = [_timed(name, graph, robots, repeats) for name, graph in graphs.items()]
    records = timed + [_checked(name, under_full_model(g), robots) for name, g in others.items()]
    solved = [record for record in timed if record["gtsam"] is not None]
    rounds = [max(record["rounds"], 1) / max(record["chordal_rounds"], 1) for record in timed]
    reached = all(record["reached"] for record in timed)
    times = [record["team"] / record["gtsam"] for record in solved]
    ratios = [
        Ratio("Full model: most that GTSAM takes off, in %", max(r["gain"] for r in records), 0.1),
        Ratio("Full / chordal model, rounds", geometric_mean(rounds) if reached else None, 2.0),
        Ratio(
            f"Full model, all robots / GTSAM, {len(solved)} graphs",
            geometric_mean(times) if times and reached else None,
            1.5,
        ),
    ]
    columns = ["graph", "cost", "rounds to stop", "GTSAM takes off", "chordal rounds", "rounds"]
    note = (
        f"The last four columns are to gap {GAP:g}, in rounds and milliseconds. GTSAM's time is "
        "missing where it failed or ended away from the optimum."
    )
    table = Table("The full model", [*columns, "GTSAM", "all robots"], [*map(_row, records)], note)
    return Part(records, table, ratios)


def _checked(name: str, graph: FactorGraph, robots: int) -> Record:
    solution = solve(graph, robots=robots, robust=False)
    gain = 100 * (1 - polished(solution) / solution.cost)
    return {"graph": name, "cost": solution.cost, "stop": solution.rounds, "gain": max(gain, 0.0)}


def _timed(name: str, chordal: FactorGraph, robots: int, repeats: int) -> Record:
    graph, solver = under_full_model(chordal), default_solver()
    partition = Partition.of(graph, robots)

    def problem(graph: FactorGraph) -> Problem:
        return Problem(graph, partition, start_of(graph, partition))

    rounds, reached, optimum = rounds_needed(solver, problem(graph))
    peer = GtsamPeer(replace(graph, keys=np.arange(graph.node_count, dtype=np.uint64)))
    try:
        solved = peer.solve() <= NEAR_OPTIMUM * peer.error_at(optimum)
    except (IndexError, RuntimeError, ValueError):
        solved = False
    return _checked(name, graph, robots) | {
        "chordal_rounds": rounds_needed(solver, problem(chordal))[0],
        "rounds": rounds,
        "reached": reached,
        "gtsam": best_of(repeats, lambda: seconds_of(peer.solve)) if solved else None,
        "team": best_of(
            repeats, lambda: seconds_of(lambda: run(solver, problem(graph), Links(), rounds))
        ),
    }


def _row(record: Record) -> list[str]:
    checked = [
        record["graph"],
        f"{record['cost']:.7g}",
        str(record["stop"]),
        f"{record['gain']:.0e}%",
    ]
    if "rounds" not in record:
        return checked + [""] * 4
    gtsam, rounds = record["gtsam"], f"{'' if record['reached'] else '>'}{record['rounds']}"
    team = milliseconds(record["team"]) + (f" ({record['team'] / gtsam:.2f})" if gtsam else "")
    return [
        *checked,
        str(record["chordal_rounds"]),
        rounds,
        milliseconds(gtsam) if gtsam else "",
        team,
    ]
