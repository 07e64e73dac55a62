"""Graphs with landmarks, ranges and GPS, from no start of their own, against references."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from deepcord.api import solve
from deepcord.evaluation.bench.timing import Part, Ratio, Record
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.interop import to_gtsam
from deepcord.interop.gtsam_values import import_gtsam
from deepcord.io import load
from deepcord.synthetic import generate

_ROBOTS, _SEED = 4, 3_000_000


def measure(data: Path | None) -> Part:
    """Without the folder `data`, only a generated graph and GTSAM's own example are solved."""
    records = [_record(*case) for case in _cases(data)]
    ratios = [
        Ratio(
            "Landmarks, ranges and GPS: worst cost / reference",
            max(r["ratio"] for r in records),
            1.01,
        )
    ]
    errors = [record["error_ratio"] for record in records if record["error_ratio"]]
    ratios += [Ratio("The same: worst trajectory error / reference", max(errors), 1.15)]
    columns = [
        "graph",
        "robots",
        "start",
        "cost",
        "reference",
        "error, m",
        "reference, m",
        "rounds",
    ]
    note = (
        "The reference is that of Levenberg-Marquardt from the ground truth, and for the last two "
        "graphs of GTSAM from the file's own start. The solver is given no vertex but fixed ones."
    )
    rows = [
        [
            record["graph"],
            str(record["robots"]),
            *(f"{record[key]:.7g}" for key in ("start", "cost", "reference")),
            *(f"{record[key]:.3g}" if record[key] else "" for key in ("error", "reference_error")),
            str(record["rounds"]),
        ]
        for record in records
    ]
    return Part(records, Table("Landmarks, ranges and GPS", columns, rows, note), ratios)


def _cases(data: Path | None) -> Iterator[tuple[str, FactorGraph, float, float | None]]:
    sensors = {"landmarks": 30, "ranges": 500, "loop_density": 0}
    graph = generate("random_walk", group="SE2", poses=2000, seed=_SEED, **sensors)
    at_truth = replace(graph, poses=graph.ground_truth)
    best = solve(at_truth, solver="central", init="file", robust=False)
    yield "generated", graph, best.cost, best.trajectory_error
    if data is not None and (listed := data / "ranges/reference.json").is_file():
        for name, known in json.loads(listed.read_text(encoding="utf-8")).items():
            graph = load(data / f"ranges/{name}.pyfg", model="full")
            yield name, graph, known["cost"], known["ate_m"]
    gtsam = import_gtsam()
    if data is not None and (path := data / "formats/hdl_graph_slam/gps_priors.g2o").is_file():
        graph = load(path, model="full")
        yield "gps_priors", graph, _gtsam_cost(*to_gtsam(graph.without_doubts())), None
    name = gtsam.findExampleDataFile("victoria_park.txt")
    factors, values = gtsam.load2D(name)
    factors.add(gtsam.NonlinearEqualityPose2(0, values.atPose2(0)))
    yield "victoria_park", load(name, model="full"), _gtsam_cost(factors, values), None


def _gtsam_cost(factors: object, values: object) -> float:
    optimizer = import_gtsam().LevenbergMarquardtOptimizer(factors, values)
    optimizer.optimize()
    return 2 * float(optimizer.error())


def _record(name: str, graph: FactorGraph, cost: float, error: float | None) -> Record:
    solution = solve(graph, robots=_ROBOTS, robust=False)
    found = solution.trajectory_error
    return {
        "graph": name,
        "robots": len(solution.partition),
        "start": solution.initial_cost,
        "cost": solution.cost,
        "reference": cost,
        "ratio": solution.cost / cost,
        "error": found,
        "reference_error": error,
        "error_ratio": found and error and found / error,
        "rounds": solution.rounds,
    }
