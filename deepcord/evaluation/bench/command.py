"""The whole `deepcord solve` command against a GTSAM script, each in a new process."""

import resource
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from deepcord.errors import DeepCordError, InputError
from deepcord.evaluation.bench.timing import Part
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io import write_g2o

_GTSAM = """
import sys, gtsam
graph, _ = gtsam.readG2o(sys.argv[1], True)
first = graph.at(0).keys()[0]
graph.add(gtsam.PriorFactorPose3(first, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)))
gtsam.LevenbergMarquardtOptimizer(graph, gtsam.InitializePose3.initialize(graph)).optimize()
"""


def measure(graphs: Mapping[str, FactorGraph], robots: int, repeats: int) -> Part:
    """On the first graph in SE(3)."""
    name = next((name for name, graph in graphs.items() if graph.group is SE3), None)
    if name is None:
        raise InputError("the part `command` needs a graph in SE(3). Add one to --graphs.")
    with TemporaryDirectory() as folder:
        path = Path(folder, "graph.g2o")
        write_g2o(path, graphs[name])
        programs = {
            "a GTSAM script": ["-c", _GTSAM, str(path)],
            "`deepcord solve`": ["-m", "deepcord.cli", "solve", str(path), f"--robots={robots}"],
            "`import torch, numba` alone": ["-c", "import torch, numba"],
        }
        # One more turn than asked for, since the first may compile kernels.
        turns = [list(map(_seconds, programs.values())) for _ in range(repeats + 1)]
    best = dict(zip(programs, map(min, zip(*turns, strict=True)), strict=True))
    rows = [[key, f"{s:.2f}", f"{s / best['a GTSAM script']:.1f}"] for key, s in best.items()]
    note = f"Processor time on {name}, from starting Python to its exit, with compiled kernels."
    table = Table("The whole command", ["program", "seconds", "/ GTSAM"], rows, note)
    return Part([{"graph": name, **best}], table)


def _seconds(arguments: list[str]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    if done.returncode:
        raise DeepCordError(f"a timed program failed:\n{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
