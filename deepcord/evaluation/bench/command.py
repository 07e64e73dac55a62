"""The whole `deepcord solve` command against a GTSAM script, each in a new process."""

import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from deepcord.errors import DeepCordError, InputError
from deepcord.evaluation.bench.gtsam_peer import GtsamPeer
from deepcord.evaluation.bench.peer import MOST_ITERATIONS, steps_to_optimum
from deepcord.evaluation.bench.scale import streets
from deepcord.evaluation.bench.timing import (
    USERS_CORES,
    Part,
    Ratio,
    Record,
    on_cores,
    wall_seconds,
)
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io import load, write_g2o

_GTSAM = """
import sys, gtsam
graph, _ = gtsam.readG2o(sys.argv[1], True)
graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)))
optimizer = gtsam.LevenbergMarquardtOptimizer(graph, gtsam.InitializePose3.initialize(graph))
for _ in range(int(sys.argv[3])):
    optimizer.iterate()
gtsam.writeG2o(graph, optimizer.values(), sys.argv[2])
"""
# A case is not repeated once it has taken this many seconds.
_LONG = 10.0


def measure(graphs: Mapping[str, FactorGraph], robots: int, poses: int, repeats: int) -> Part:
    """On the first graph in SE(3), and on a generated drive of so many `poses`."""
    name = next((name for name, graph in graphs.items() if graph.group is SE3), None)
    if name is None:
        raise InputError("the part `command` needs a graph in SE(3). Add one to --graphs.")
    cases = {name: (graphs[name], 3.0), f"a drive of {poses:,} poses": (streets(poses, 1), 0.5)}
    with on_cores(USERS_CORES) as cores:
        records = [_record(case, graph, robots, repeats) for case, (graph, _) in cases.items()]
    ratios = [
        Ratio(f"The whole command / a GTSAM script: {x['graph']}", x["ours"] / x["gtsam"], target)
        for x, (_, target) in zip(records, cases.values(), strict=True)
    ]
    rows = [
        [x["graph"], *(f"{x[key]:.2f}" for key in ("gtsam", "ours", "imports"))] for x in records
    ]
    columns = ["graph", "a GTSAM script", "`deepcord solve`", "`import torch, numba` alone"]
    note = (
        f"Seconds by the wall clock on {cores} cores, from starting Python to its exit. Each reads "
        "and writes. Ours stops by itself, and GTSAM is told the steps that reach that accuracy."
    )
    return Part(records, Table("The whole command", columns, rows, note), ratios)


def _record(name: str, graph: FactorGraph, robots: int, repeats: int) -> Record:
    with TemporaryDirectory() as folder:
        path, keys = str(Path(folder, "graph.g2o")), np.arange(graph.node_count, dtype=np.uint64)
        write_g2o(path, replace(graph, keys=keys, robots=None, robot_names=()))
        steps = steps_to_optimum(GtsamPeer(load(path, model="full")).solve(MOST_ITERATIONS))
        flags = [f"--robots={robots}", f"--out={folder}"]
        programs = {
            "gtsam": ["-c", _GTSAM, path, f"{path}.out", str(steps)],
            "ours": ["-m", "deepcord.cli", "solve", path, *flags],
            "imports": ["-c", "import torch, numba"],
        }
        turns: list[list[float]] = []
        while len(turns) < repeats and np.sum(turns) < _LONG:
            turns.append([wall_seconds(partial(_run, each)) for each in programs.values()])
    return {"graph": name, **dict(zip(programs, np.min(turns, axis=0).tolist(), strict=True))}


def _run(arguments: list[str]) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
    if done.returncode:
        raise DeepCordError(f"a timed program failed:\n{done.stderr}")
