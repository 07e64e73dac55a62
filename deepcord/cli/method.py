"""The flags that choose a method, which `solve` and `agent` share."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ArgumentGroup
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from deepcord import choices


def add_method(parser: ArgumentParser, solvers: Sequence[str]) -> _ArgumentGroup:
    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--solver", choices=solvers, default="deepcord", help="default: %(default)s")
    add(
        "--robust",
        action=BooleanOptionalAction,
        help="reject false measurements (default: on, but for the baselines and --faithful)",
    )
    add_noise(group, live=False)
    add("--levels", type=int, choices=choices.LEVELS, help="1: robots hear only their neighbours")
    add("--policy", metavar="NAME_OR_FILE", help="the policy that steers deepcord")
    add("--faithful", action="store_true", help="run the method as published")
    add(
        "--safeguard",
        action=BooleanOptionalAction,
        help="limit harmful steps of deepcord and cord (default: on, unless --faithful)",
    )
    add(
        "--coarse-budget",
        type=float,
        metavar="B",
        help="a robot's traffic for the team-wide correction, as a multiple of the numbers in its "
        f"boundary poses (default: {choices.COARSE_BUDGET:g})",
    )
    add(
        "--quantize",
        action=BooleanOptionalAction,
        help="send rounded differences in place of exact numbers (default: on, unless --faithful)",
    )
    add("--rounds", type=int, metavar="K", help="run exactly K rounds (default: until converged)")
    add(
        "--tolerance",
        type=float,
        default=choices.TOLERANCE,
        metavar="T",
        help="the relative decrease of the cost that counts as converged (default: %(default)s)",
    )
    return group


def add_noise(parser: ArgumentParser | _ArgumentGroup, live: bool = True) -> None:
    learned = f"; {choices.LEARNED}, or a network's file, then weighs each measurement too"
    parser.add_argument(
        "--noise",
        choices=choices.NOISES if live else None,
        help="stated trusts the covariances, and estimate finds them from the residuals"
        f"{'' if live else learned} (default: stated, unless a measurement of the "
        "full model has none)",
    )


def method_of(arguments: Namespace) -> dict[str, Any]:
    """The flags that are fields of `Method`."""
    from deepcord.solvers.method import Method

    return picked(arguments, *(field.name for field in fields(Method)))


def picked(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that have a value, as keywords."""
    given = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}
