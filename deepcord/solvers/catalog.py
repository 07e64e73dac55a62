"""From a `Method` to its stack of layers, with the setting for synchronous or for lossy links."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from deepcord import choices
from deepcord.errors import InputError
from deepcord.policy import Policy, published_schedule, tuned_schedule
from deepcord.policy.storage import load_policy
from deepcord.solvers.aligned import Aligned
from deepcord.solvers.amm import Amm
from deepcord.solvers.autodiff import Autodiff
from deepcord.solvers.base import Solver
from deepcord.solvers.central import Central
from deepcord.solvers.cord import Cord
from deepcord.solvers.jacobi import Jacobi
from deepcord.solvers.method import Method
from deepcord.solvers.noise import Estimated
from deepcord.solvers.robo import Robo
from deepcord.solvers.robust import Graduated, Screened
from deepcord.solvers.separately import Separately
from deepcord.solvers.team import Team, TeamOptions


class Numerics(NamedTuple):
    """The fields of `Cord` that change how a round is computed, and not what it gives."""

    autodiff: Autodiff = Cord.autodiff
    linear_solver: str = Cord.linear_solver


def solver_for(
    method: Method,
    *,
    lockstep: bool,
    align: bool = False,
    screen: bool = False,
    alone: bool = False,
    bandwidth: float | None = None,
    owners: tuple[int, ...] | None = None,
    numerics: Numerics = Numerics(),  # noqa: B008
) -> Solver[Any]:
    """The solver of a whole batch of robots.

    Args:
        lockstep: whether every packet arrives in the round that it is sent in.
        align: the robots start in frames of their own, and agree on one by messages. If the method
            is robust, they screen their loop closures first.
        screen: they do that screening although they share a start.
        alone: one robot holds the whole graph.
        bandwidth: the bytes that a link carries in a round.
        owners: each node's robot, where one solves for a whole team.
    """
    solver = stack_for(
        method,
        lockstep=lockstep,
        align=align,
        screen=screen,
        alone=alone,
        bandwidth=bandwidth,
        owners=owners,
        numerics=numerics,
    )
    singly = solver.aligns or method.estimates_noise
    return Separately(solver, quantize=solver.quantize) if singly else solver


def stack_for(
    method: Method,
    *,
    lockstep: bool,
    align: bool,
    screen: bool = False,
    alone: bool = False,
    bandwidth: float | None = None,
    may_be_thin: bool = False,
    owners: tuple[int, ...] | None = None,
    numerics: Numerics = Numerics(),  # noqa: B008
) -> Solver[Any]:
    """Like `solver_for`, for a batch of one robot. `may_be_thin` is that of `TeamOptions`."""
    if (method.is_robust or align) and method.solver in ("amm", "robo"):
        raise InputError(
            f"{method.solver} can neither reject outliers nor align frames. "
            "Use deepcord, cord or dj."
        )
    solver = _local_solver(method, lockstep)
    if isinstance(solver, Cord):
        solver = replace(solver, **numerics._asdict())
    tolerance = method.tolerance if method.rounds is None else None
    if method.solver == "central" or (alone and method.is_guarded):
        # The safeguard leaves a robot with no neighbours nothing but Newton's steps.
        solver = Central(tolerance)
    elif method.has_two_levels or tolerance or method.is_robust or method.estimates_noise or align:
        options = TeamOptions(
            lockstep,
            solver.policy if method.has_two_levels and isinstance(solver, Cord) else None,
            numerics.autodiff,
            budget=method.coarse_budget or choices.COARSE_BUDGET,
            safeguard=method.is_guarded,
            tolerance=tolerance,
            quantize=method.quantizes,
            bandwidth=bandwidth,
            may_be_thin=may_be_thin,
        )
        solver = Team(solver, options)
    if method.is_robust:
        solver = Graduated(solver)
    if method.estimates_noise:
        network = method.noise_network
        solver = Estimated(solver, lockstep, owners, None if network is None else network.weigh)
    screens = method.is_robust and (align or screen)
    if align or screens:
        solver = Aligned(solver, lockstep, shared_start=not align)
    if screens:
        solver = Screened(solver, lockstep, shared_start=not align)
    return replace(solver, quantize=method.quantizes)


def make_solver(
    name: str,
    *,
    lockstep: bool,
    align: bool = False,
    robust: bool = False,
    tolerance: float | None = None,
    bandwidth: float | None = None,
    **fields: Any,
) -> Solver[Any]:
    """`solver_for` the solver `name` with `fields` of `Method`, as the paper's protocol runs it.

    It stops only by `tolerance`. If `robust`, it takes no start on trust, and so aligns.
    """
    ending = {"rounds": choices.ROUND_CAP} if tolerance is None else {"tolerance": tolerance}
    method = Method(solver=name, robust=robust, **fields | ending)
    return solver_for(method, lockstep=lockstep, align=align or robust, bandwidth=bandwidth)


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
    if method.given_policy is not None:
        return method.given_policy
    if method.faithful:
        raise InputError(
            "the published method has a network for each group. "
            "Name one as the policy: gps_se3, gps_sl4, or a file of your own."
        )
    return _load_once(f"adaptive_{levels}")


_load_once = cache(load_policy)
