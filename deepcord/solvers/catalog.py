"""From a `Method` to its stack of layers, with the setting for synchronous or for lossy links."""

from dataclasses import replace
from functools import cache
from os import fspath
from typing import Any

from deepcord import choices
from deepcord.errors import InputError
from deepcord.policy import Policy, published_schedule, tuned_schedule
from deepcord.policy.storage import load_policy
from deepcord.solvers.aligned import Aligned
from deepcord.solvers.amm import Amm
from deepcord.solvers.base import Solver
from deepcord.solvers.central import Central
from deepcord.solvers.cord import Cord
from deepcord.solvers.jacobi import Jacobi
from deepcord.solvers.method import Method
from deepcord.solvers.robo import Robo
from deepcord.solvers.robust import Graduated, Screened
from deepcord.solvers.separately import Separately
from deepcord.solvers.team import Team, TeamOptions


def solver_for(
    method: Method, *, lockstep: bool, align: bool = False, bandwidth: float | None = None
) -> Solver[Any]:
    """The solver of a whole batch of robots.

    Args:
        lockstep: whether every packet arrives in the round that it is sent in.
        align: the robots start in frames of their own, and agree on one by messages.
            `method.robust` implies it.
        bandwidth: the bytes that a link carries in a round.
    """
    solver = stack_for(method, lockstep=lockstep, align=align, bandwidth=bandwidth)
    return Separately(solver, quantize=solver.quantize) if solver.aligns else solver


def stack_for(
    method: Method, *, lockstep: bool, align: bool, bandwidth: float | None = None
) -> Solver[Any]:
    """Like `solver_for`, for a batch of one robot."""
    return replace(_layers(method, lockstep, align, bandwidth), quantize=method.quantizes)


def _layers(method: Method, lockstep: bool, align: bool, bandwidth: float | None) -> Solver[Any]:
    if (method.robust or align) and method.solver in ("amm", "robo"):
        raise InputError(
            f"{method.solver} can neither reject outliers nor align frames. "
            "Use deepcord, cord or dj."
        )
    tolerance = method.tolerance if method.rounds is None else None
    if method.solver == "central" and not method.robust:
        return Central(tolerance=tolerance)
    local = _local_solver(method, lockstep)
    if not (method.has_two_levels or tolerance or method.robust or align):
        return local
    options = TeamOptions(
        lockstep,
        local.policy if method.has_two_levels and isinstance(local, Cord) else None,
        budget=method.coarse_budget or choices.COARSE_BUDGET,
        safeguard=method.is_guarded or method.solver == "central",
        tolerance=tolerance,
        quantize=method.quantizes,
        bandwidth=bandwidth,
    )
    team = Team(local, options)
    if method.robust:
        return Screened(Aligned(Graduated(team), lockstep), lockstep)
    return Aligned(team, lockstep) if align else team


def make_solver(
    name: str,
    *,
    lockstep: bool,
    align: bool = False,
    tolerance: float | None = None,
    bandwidth: float | None = None,
    **method: Any,
) -> Solver[Any]:
    """`solver_for` the solver `name` with fields of `Method`. It stops only by `tolerance`."""
    ending = {"rounds": choices.ROUND_CAP} if tolerance is None else {"tolerance": tolerance}
    return solver_for(
        Method(solver=name, **method | ending), lockstep=lockstep, align=align, bandwidth=bandwidth
    )


def _local_solver(method: Method, lockstep: bool) -> Solver[Any]:
    levels = 2 if method.has_two_levels else 1
    match method.solver:
        case "deepcord":
            return Cord(_policy(method, levels), lockstep=lockstep, safeguard=method.is_guarded)
        case "cord" if method.faithful:
            return Cord(published_schedule(lockstep), "full", lockstep, safeguard=method.is_guarded)
        case "cord":
            schedule = tuned_schedule(lockstep, levels)
            return Cord(schedule, lockstep=lockstep, safeguard=method.is_guarded)
        case "robo":
            return Robo(overlap=1 if method.overlap is None else method.overlap)
    return {"dj": Jacobi, "amm": Amm, "central": Central}[method.solver]()


def _policy(method: Method, levels: int) -> Policy:
    if isinstance(method.policy, Policy):
        return method.policy
    if method.policy is not None:
        return load_policy(fspath(method.policy))
    if method.faithful:
        raise InputError(
            "the published method has a network for each group. "
            "Name one as the policy: gps_se3, gps_sl4, or a file of your own."
        )
    return _load_once(f"adaptive_{levels}")


_load_once = cache(load_policy)
