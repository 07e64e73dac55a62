"""Solvers, one a file, and the driver that runs them."""

from deepcord.solvers.base import Solver, State
from deepcord.solvers.cord import Cord, CordState
from deepcord.solvers.driver import Progress, Run, rollout, run
from deepcord.solvers.jacobi import Jacobi
from deepcord.solvers.status import Status

__all__ = [
    "Cord",
    "CordState",
    "Jacobi",
    "Progress",
    "Run",
    "Solver",
    "State",
    "Status",
    "rollout",
    "run",
]
