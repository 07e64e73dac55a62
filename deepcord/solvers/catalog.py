"""Solvers by name, each with its setting for synchronous and for lossy links."""

from functools import cache
from typing import Any

from deepcord.choices import SOLVERS_WITH_LEVELS
from deepcord.errors import InputError
from deepcord.policy import Policy, published_schedule, tuned_schedule
from deepcord.policy.storage import load_policy
from deepcord.solvers.aligned import Aligned
from deepcord.solvers.amm import Amm
from deepcord.solvers.base import Solver
from deepcord.solvers.central import Central
from deepcord.solvers.cord import Cord
from deepcord.solvers.jacobi import Jacobi
from deepcord.solvers.robo import Robo
from deepcord.solvers.robust import robustly
from deepcord.solvers.separately import Separately
from deepcord.solvers.team import Team, TeamOptions


def make_solver(
    name: str,
    *,
    lockstep: bool,
    levels: int | None = None,
    policy: Policy | None = None,
    faithful: bool = False,
    safeguard: bool | None = None,
    tolerance: float | None = None,
    overlap: int = 1,
    coarse_budget: float = TeamOptions.budget,
    robust: bool = False,
    align: bool = False,
) -> Solver[Any]:
    """The solver `name`.

    Args:
        lockstep: whether every packet arrives in the round that it is sent in.
        levels: 1 for neighbours only, 2 to add the team-wide correction. By default 2 for
            `deepcord`, unless it is `faithful`, and 1 for the rest.
        policy: the policy that steers `deepcord`. By default the shipped one for `levels`.
        faithful: run the method as published, without any of our changes.
        safeguard: for `deepcord` and `cord`. By default it is on, unless they are `faithful`.
        tolerance: stop at this relative change of the cost. None never stops.
        overlap: how many hops beyond its own nodes a `robo` robot optimises.
        coarse_budget: see `TeamOptions.budget`.
        robust: reject false loop closures. It implies `align`.
        align: the robots start in frames of their own, and agree on one by messages.
    """
    if (robust or align) and name in ("amm", "robo"):
        raise InputError(
            f"{name} can neither reject outliers nor align frames. Use deepcord, cord or dj."
        )
    if name == "central":
        if robust:
            return robustly(Team(Central(), TeamOptions(lockstep, tolerance=tolerance)))
        return Central(tolerance=tolerance)
    if levels is None:
        levels = 2 if name == "deepcord" and not faithful else 1
    guarded = name in SOLVERS_WITH_LEVELS and (not faithful if safeguard is None else safeguard)
    if name == "deepcord" and policy is None:
        policy = _shipped_policy(levels, faithful)
    local: Solver[Any]
    if name == "cord" and faithful:
        local = Cord(published_schedule(lockstep), "full", lockstep, safeguard=guarded)
    elif name in SOLVERS_WITH_LEVELS:
        local = Cord(
            policy or tuned_schedule(lockstep, levels), lockstep=lockstep, safeguard=guarded
        )
    else:
        local = _baseline(name, overlap)
    if levels == 1 and tolerance is None and not (robust or align):
        return local
    coarse_policy = local.policy if levels == 2 and isinstance(local, Cord) else None
    options = TeamOptions(
        lockstep, coarse_policy, budget=coarse_budget, safeguard=guarded, tolerance=tolerance
    )
    team = Team(local, options)
    if robust:
        return robustly(team)
    return Separately(Aligned(team, lockstep)) if align else team


def _shipped_policy(levels: int, faithful: bool) -> Policy:
    if faithful:
        raise InputError(
            "the published method has a network for each group. "
            "Name one as the policy: gps_se3, gps_sl4, or a file of your own."
        )
    return _load_once(f"compact_{levels}")


_load_once = cache(load_policy)


def _baseline(name: str, overlap: int) -> Solver[Any]:
    if name == "dj":
        return Jacobi()
    if name == "amm":
        return Amm()
    if name == "robo":
        return Robo(overlap=overlap)
    raise InputError(f"there is no solver called {name!r}.")
