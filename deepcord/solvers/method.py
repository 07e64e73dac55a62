"""The options that choose a solver, checked once for `solve`, agents, evaluation and training."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

from deepcord import choices
from deepcord.errors import InputError, check_choice, check_count
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_chordal_model, under_full_model
from deepcord.policy import Policy
from deepcord.policy.storage import load_policy

if TYPE_CHECKING:
    from deepcord.noise.network import NoiseNetwork


@dataclass(frozen=True, kw_only=True)
class Method:
    """The fields are the keywords of `deepcord.solve` with the same names."""

    solver: str = "deepcord"
    levels: int | None = None
    policy: Policy | str | PathLike[str] | None = None
    overlap: int | None = None
    robust: bool | None = None
    noise: str | PathLike[str] | None = None
    faithful: bool = False
    safeguard: bool | None = None
    coarse_budget: float | None = None
    quantize: bool | None = None
    tolerance: float = choices.TOLERANCE
    rounds: int | None = None

    def __post_init__(self) -> None:
        self._check_solver()
        self._check_correction()
        self._check_noise()
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance must be above 0 and below 1, not {self.tolerance!r}.")
        check_count("rounds", self.rounds, least=0)

    @cached_property
    def given_policy(self) -> Policy | None:
        """`policy`, of which a file is read once."""
        policy = self.policy
        return policy if isinstance(policy, Policy | None) else load_policy(policy)

    @property
    def has_two_levels(self) -> bool:
        if self.levels is not None:
            return self.levels == 2
        trained_at_one = self.given_policy is not None and self.given_policy.levels == 1
        return self.solver == "deepcord" and not (self.faithful or trained_at_one)

    @property
    def is_guarded(self) -> bool:
        wanted = not self.faithful if self.safeguard is None else self.safeguard
        return wanted and self.solver in choices.SOLVERS_WITH_LEVELS

    @property
    def is_robust(self) -> bool:
        return self._is_ours if self.robust is None else self.robust

    @property
    def quantizes(self) -> bool:
        return not self.faithful if self.quantize is None else self.quantize

    @property
    def estimates_noise(self) -> bool:
        return self.noise not in (None, "stated")

    @cached_property
    def noise_network(self) -> "NoiseNetwork | None":
        if self.noise is None or self.noise in choices.NOISES:
            return None
        # PyG takes seconds to import.
        from deepcord.noise.network import SHIPPED, load_network

        return load_network(SHIPPED if self.noise == choices.LEARNED else Path(self.noise))

    def for_graph(self, graph: FactorGraph) -> Self:
        """With `noise` decided. It is estimated by default where the full model lacks some."""
        if self.noise is None and graph.guessed_noise and graph.model == "full" and self._is_ours:
            return replace(self, noise="estimate")
        return self

    def under_its_model(self, graph: FactorGraph) -> FactorGraph:
        """What only the paper defines takes the chordal model, unless a model was asked for."""
        if self.estimates_noise:
            return under_full_model(graph)
        papers = self.solver == "amm" or self.faithful
        return under_chordal_model(graph) if papers and graph.default_model else graph

    @property
    def _is_ours(self) -> bool:
        """Baselines and the published method take every measurement as it is stated."""
        return self.solver in ("deepcord", "central") and not self.faithful

    def _check_solver(self) -> None:
        solver, policy = self.solver, self.policy
        check_choice("solver", solver, choices.SOLVERS)
        if self.levels is not None:
            check_choice("levels", self.levels, choices.LEVELS)
        if self.levels == 2 and solver not in choices.SOLVERS_WITH_LEVELS:
            raise InputError(f"{solver} has no second level. Leave out levels, or use deepcord.")
        if policy is not None and solver != "deepcord":
            raise InputError(f"{solver} takes no policy. Leave out the policy, or use deepcord.")
        if not isinstance(policy, Policy | str | PathLike | None):
            raise InputError(
                f"policy must be a Policy, the name of one, or a path, not {policy!r}."
            )
        check_count("overlap", self.overlap, least=0)
        if self.overlap is not None and solver != "robo":
            raise InputError(f"{solver} has no overlap. Leave out the overlap, or use robo.")

    def _check_noise(self) -> None:
        if self.noise is not None and not str(self.noise).endswith(".safetensors"):
            check_choice("noise", self.noise, (*choices.NOISES, choices.LEARNED))
        if self.estimates_noise and self.solver in ("amm", "robo"):
            raise InputError(f"{self.solver} cannot estimate the noise. Use deepcord, cord or dj.")

    def _check_correction(self) -> None:
        solver, budget = self.solver, self.coarse_budget
        if self.safeguard is not None and solver not in choices.SOLVERS_WITH_LEVELS:
            raise InputError(f"{solver} has no safeguard. Leave out that option, or use deepcord.")
        if budget is None:
            return
        if not (isinstance(budget, Real) and 0 < budget < math.inf):
            raise InputError(f"coarse_budget must be finite and above 0, not {budget}.")
        if not self.has_two_levels:
            raise InputError("coarse_budget needs the team-wide correction. Ask for 2 levels.")
