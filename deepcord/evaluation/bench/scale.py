"""Time and memory with ten times the poses, and with four times the robots."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from deepcord.evaluation.bench.timing import (
    Part,
    Ratio,
    Record,
    Stopwatch,
    best_of,
    default_solver,
    milliseconds,
    resident_bytes,
    seconds_of,
)
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.synthetic.varied import varied_graph

_ROUNDS = 40
_ROBOTS, _MANY_ROBOTS = 16, 64
# This seed draws a drive through streets.
_SEED = 2
_WARM_UP_POSES = 300
_MB = 2**20


def measure(poses: int, repeats: int) -> Part:
    """Cases of `poses` and ten times that. Each has a new process, and so a peak of its own."""
    records = []
    for size, robots in (poses, _ROBOTS), (10 * poses, _ROBOTS), (poses, _MANY_ROBOTS):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            graph = pickle.dumps(streets(size, robots))
            records.append(pool.submit(_record, graph, repeats).result())
    small, large, _ = records
    sizes = f"{large['poses']:,} / {small['poses']:,} poses"
    ratios = [
        Ratio(f"Time a round, {sizes}", large["round"] / small["round"], 15),
        Ratio(f"Added memory, {sizes}", large["added_bytes"] / max(small["added_bytes"], 1), 12),
        Ratio(f"Peak memory in GB, {large['poses']:,} poses", large["peak_bytes"] / 2**30, 4),
    ]
    rows = [
        [
            *(f"{record[key]:,}" for key in ("poses", "edges", "robots")),
            *(milliseconds(record[key]) for key in ("start", "round")),
            *(f"{record[key] / _MB:.0f}" for key in ("added_bytes", "peak_bytes")),
            f"{record['cost']:.5f}",
        ]
        for record in records
    ]
    columns = ["poses", "edges", "robots", "start, ms", "round, ms", "added MB", "peak MB", "cost"]
    note = (
        f"The default solver for up to {_ROUNDS} rounds, with its set-up spread over them, on a "
        "generated SE(3) drive. Added memory is the peak less that of a warm process with no graph."
        " The final cost is a multiple of `central`'s."
    )
    return Part(records, Table("Scale", columns, rows, note), ratios)


def streets(poses: int, robots: int) -> FactorGraph:
    return varied_graph(_SEED, group="SE3", poses=poses, robots=robots)


def _record(pickled: bytes, repeats: int) -> Record:
    solver, tiny = default_solver(), streets(_WARM_UP_POSES, 3)
    run(solver, Problem(tiny, Partition.of(tiny), chordal_start(tiny)), Links(), _ROUNDS)
    idle = resident_bytes("VmRSS") - len(pickled)
    graph = pickle.loads(pickled)
    with Stopwatch() as start:
        problem = Problem(graph, Partition.of(graph), chordal_start(graph))
    histories = []

    def solve() -> None:
        histories.append(run(solver, problem, Links(), _ROUNDS).costs)

    seconds = best_of(repeats, lambda: seconds_of(solve))
    peak = resident_bytes("VmHWM") - len(pickled)
    whole = Problem(graph, Partition.contiguous(graph.node_count, 1), problem.start)
    central = run(default_solver("central"), whole, Links(), _ROUNDS)
    return {
        "poses": graph.node_count,
        "edges": graph.edge_count,
        "robots": len(problem.partition),
        "start": start.seconds,
        "round": seconds / (len(histories[0]) - 1),
        "added_bytes": peak - idle,
        "peak_bytes": peak,
        "cost": histories[0][-1] / central.costs[-1],
    }
