"""Solvers by name, each with its setting for synchronous and for lossy links."""

from typing import Any

from deepcord.errors import InputError
from deepcord.policy import Policy, published_schedule, tuned_schedule
from deepcord.solvers.base import Solver
from deepcord.solvers.cord import Cord
from deepcord.solvers.jacobi import Jacobi


def make_solver(
    name: str,
    *,
    lockstep: bool,
    levels: int | None = None,
    policy: Policy | None = None,
    faithful: bool = False,
    tolerance: float | None = None,
) -> Solver[Any]:
    """The solver `name`.

    Args:
        lockstep: whether every packet arrives in the round that it is sent in.
        levels: 1 for neighbours only. None is the solver's default.
        policy: the policy that steers `deepcord`.
        faithful: run the method as published, without any of our changes.
        tolerance: stop at this relative decrease of the cost. None never stops.
    """
    if name == "dj":
        return Jacobi()
    if name == "cord" and faithful:
        return Cord(published_schedule(lockstep), dynamics="full", lockstep=lockstep)
    if name in ("cord", "deepcord"):
        return Cord(policy or tuned_schedule(lockstep), lockstep=lockstep)
    raise InputError(f"there is no solver called {name!r}.")
