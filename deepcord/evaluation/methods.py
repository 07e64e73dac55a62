"""A method: a label for some arguments of `make_solver`, and the regimes that it runs in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from deepcord.choices import SOLVERS_WITH_LEVELS
from deepcord.errors import InputError
from deepcord.evaluation.cache import digest
from deepcord.network import Links
from deepcord.policy import Policy
from deepcord.policy.storage import load_policy, policy_header
from deepcord.solvers.base import Solver
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.method import Method as SolverMethod


@dataclass(frozen=True, eq=False)
class Method:
    """One column of a table.

    Attributes:
        options: the arguments of `make_solver`, the policy already loaded.
        content: a hash of those arguments and of the policy's weights, but not of the label.
        cached: whether its runs are kept. Nothing shows when code outside DeepCORD has changed.
        regimes: names of regimes. "lossy" stands for all that delay or drop packets.
        paper: the name of this method in the paper's tables, if it is there.
    """

    label: str
    options: Mapping[str, Any]
    content: str
    cached: bool
    regimes: tuple[str, ...]
    paper: str | None

    def runs_in(self, regime: str, links: Links) -> bool:
        return bool({regime, "synchronous" if links.synchronous else "lossy"} & {*self.regimes})

    def solver(self, lockstep: bool, bandwidth: float | None = None) -> Solver[Any]:
        return make_solver(lockstep=lockstep, bandwidth=bandwidth, **self.options)


def load_method(label: str, config: Mapping[str, Any]) -> Method | None:
    """The method that `config` describes, or None if it is `optional` and has no policy file."""
    options = dict(config)
    regimes = tuple(options.pop("regimes", ("synchronous", "lossy")))
    paper, optional = options.pop("paper", None), options.pop("optional", False)
    source = options.pop("policy", None)
    if optional and not Path(str(source)).is_file():
        return None
    try:
        steered = source is not None and options.get("name") in ("deepcord", "cord")
        options = _applicable({**options, "policy": _policy(source) if steered else None})
        identity: list[object] = [{**options, "policy": None}]
        cached = True
        if (policy := options.get("policy")) is not None:
            described = policy_header(policy) if isinstance(source, str) else source
            identity += [described, *policy.state_dict().values()]
            code = type(policy).__module__, *_targets(source)
            cached = all(name.startswith("deepcord.") for name in code)
        method = Method(label, options, digest(*identity), cached, regimes, paper)
        method.solver(lockstep="synchronous" in regimes)
    except (InputError, InstantiationException, TypeError) as error:
        raise InputError(f"method {label} cannot be built: {error}") from error
    return method


def _applicable(options: dict[str, Any]) -> dict[str, Any]:
    """Unlike `solve`, a table passes over an option that its solver has no use for."""
    if (
        options.get("name") == "cord"
        and options["policy"] is not None
        and not options.get("faithful")
    ):
        # CORD under a policy is deepcord, but for its default of one level.
        options = {**options, "name": "deepcord", "levels": options.get("levels") or 1}
    name = options.get("name")
    applies = {
        "policy": options["policy"] is not None and name == "deepcord",
        "overlap": name == "robo",
        "levels": name in SOLVERS_WITH_LEVELS,
        "safeguard": name in SOLVERS_WITH_LEVELS,
    }
    options = {key: value for key, value in options.items() if applies.get(key, True)}
    deciding = {key: options[key] for key in options.keys() & {"levels", "policy", "faithful"}}
    if not (name in SOLVERS_WITH_LEVELS and SolverMethod(solver=name, **deciding).has_two_levels):
        options.pop("coarse_budget", None)
    return options


def _policy(source: str | Mapping[str, Any]) -> Policy:
    policy = load_policy(source) if isinstance(source, str) else instantiate(source)
    if not isinstance(policy, Policy):
        raise InputError("a policy is a name, a file, or the _target_ of a Policy.")
    return policy


def _targets(node: object) -> Iterator[str]:
    """All that Hydra calls to build it."""
    if isinstance(node, Mapping):
        yield from [node["_target_"]] if "_target_" in node else []
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _targets(child)
