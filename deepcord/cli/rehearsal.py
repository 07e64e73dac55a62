"""Small jobs that between them call every kernel, with every type that it is ever given.

Numba compiles a kernel for the types of a call, so running one is the only sure way to know those.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from deepcord.api import solve
from deepcord.differentiable import differentiable_solve
from deepcord.graph import FactorGraph, Partition
from deepcord.groups import GROUPS, SE2, SE3, SL4
from deepcord.io import load, write_g2o
from deepcord.network import Links
from deepcord.policy.compact import CompactPolicy
from deepcord.robot import Robot
from deepcord.solvers import run
from deepcord.solvers.catalog import Numerics, solver_for
from deepcord.solvers.certificate import certify
from deepcord.solvers.method import Method
from deepcord.solvers.starts import outset_of
from deepcord.synthetic import generate

_POSES, _ROUNDS = 125, 30


def _solves(graph: FactorGraph) -> None:
    with TemporaryDirectory() as folder:
        write_g2o(path := Path(folder, "graph.g2o"), graph)
        graph = load(path)
        solve(graph).save(folder)
    solve(graph, solver="central").covariances()
    solve(graph, delay=3, drop=0.1, rounds=_ROUNDS)
    solve(graph, init="align", levels=1, quantize=False, rounds=_ROUNDS)
    for baseline in ("dj", "cord", "robo"):
        solve(graph, solver=baseline, rounds=2)
    measurements = graph.factors.measurements.clone().requires_grad_()
    torch.autograd.backward(differentiable_solve(graph, measurements).sum())


def _isotropic(group: str) -> None:
    _solves(graph := generate(group=group, poses=_POSES, robots=3))
    solve(graph, policy=CompactPolicy(), rounds=2)
    iterative = solver_for(Method(rounds=2), lockstep=True, numerics=Numerics(linear_solver="pcg"))
    run(iterative, outset_of(graph, Partition.of(graph), None, False).problem, Links(), 2)
    if GROUPS[group] in (SE2, SE3):
        certify(graph, solve(graph, solver="amm", rounds=2).poses)
    if GROUPS[group] in (SE3, SL4):
        solve(graph, faithful=True, policy=f"gps_{group.lower()}", rounds=2)


def _full(group: str) -> None:
    sensors = 5 * (GROUPS[group] is not SL4)
    graph = generate(
        group=group, poses=_POSES, robots=3, anisotropy=3, landmarks=sensors, ranges=sensors
    )
    _solves(graph)
    solve(graph, noise="estimate")
    Robot("a", group=group)


# Neighbours in this list run at the same time, and so should need different kernels.
REHEARSALS: list[Callable[[], None]] = [
    partial(jobs[(index + turn) % 2], group)
    for turn, jobs in enumerate([(_isotropic, _full)] * 2)
    for index, group in enumerate(GROUPS)
]
