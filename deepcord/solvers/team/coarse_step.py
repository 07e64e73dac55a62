"""The leader's choice of a team-wide step."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deepcord.groups import Group
from deepcord.linalg import REGULARIZATION, BlockMatrix, host_array, solve
from deepcord.network.coarse_model import CoarseModel
from deepcord.network.rounding import in_place_of, rounded, sizes_of
from deepcord.policy import CoarseGains, CoarseObservation, Policy
from deepcord.solvers.team.clusters import Clustering
from deepcord.solvers.team.coarse_problem import CoarseProblem
from deepcord.solvers.team.mixing import Mixture, StepHistory
from deepcord.solvers.team.options import TeamOptions

_LINEAR_DISTORTION, _MOST_DISTORTION = 0.03, 0.3
_MOST_GAIN, _MOST_MOMENTUM, _MOST_MIXING = 2.5, 0.8, 1.5
_TINY = 1e-300
# Steps that keep doing harm show a soft mode with more curvature than A knows of, as where ranges
# hold the end of a path. After this many, A is damped: more with each, and slowly less in between.
_MOST_SETBACKS = 8
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_RISE, _DAMPING_FALL = 1e-7, 1e-2, 5.0, 1.1
_TWIST_STEP = 2**-12


class CoarseStep:
    """v <- momentum v - gain A^-1 b, for the team's A = P^T H P and b = P^T g.

    A policy that mixes also adds a share of the `StepHistory`'s correction to that.

    Attributes:
        curvature: v^T A v of the last step, if it was rounded.
    """

    def __init__(
        self, group: Group, clustering: Clustering, policy: Policy, options: TeamOptions
    ) -> None:
        self._clustering = clustering
        self._group, self._policy, self._quantize = group, policy, options.quantize
        self._lockstep, self._safeguard = options.lockstep, options.safeguard
        self.curvature = 0.0
        self._problem: CoarseProblem | None = None
        self._velocity: Tensor | None = None
        self._slope = self._cost = self._decrement = math.inf
        self._count, self._trust, self._turn = 0, 1.0, 0.0
        self._history, self._setbacks, self._damping = StepHistory(), 0, 0.0
        self._hidden = 0.0

    @property
    def decrement(self) -> float:
        """b^T A^-1 b at the last step: how far the coarse space alone could lower the cost."""
        return self._decrement + self._hidden

    def __call__(
        self, models: Sequence[CoarseModel], cost: float, latency: int
    ) -> tuple[Tensor, ...]:
        """Each model's twists."""
        if self._problem is None or not self._problem.fits(models):
            self._problem, self._velocity = CoarseProblem(models), None
            self._history.clear()
        if not self._problem.size:
            # Nothing can move, but an empty correction still restarts the robots' momentum.
            self._decrement = self._hidden = 0.0
            return tuple(torch.zeros_like(model.gradient) for model in models)
        matrix, gradient = self._problem.assemble(models)
        newton = solve(matrix.damp_(REGULARIZATION), gradient).nan_to_num(0.0, 0.0, 0.0)
        if self._damping:
            undamped, newton = newton, solve(matrix.damped(self._damping), gradient).nan_to_num(0.0)
            self._hidden = float((gradient * (undamped - newton)).detach().sum())
        mixture = self._history.mixture(gradient, newton)
        observation = self._observe(gradient.detach(), newton.detach(), cost, latency, mixture)
        softness = self._decrement / max(_diagonal_energy(matrix, newton.detach()), _TINY)
        observation = replace(observation, softness=softness, robots=len(models))
        gains = self._policy.coarse_gains(observation)
        if self._safeguard:
            gains = _bounded(gains)
            self._judge(observation)
        velocity = self._step(gains, gradient, newton, mixture)
        if self._safeguard:
            largest = float(self._group.distortion(velocity.detach()).max())
            allowed = _MOST_DISTORTION * self._trust
            velocity = velocity * min(1.0, allowed / max(largest, _TINY))
            self._turn = min(largest, allowed)
        if self._quantize:
            exact = host_array(velocity)
            velocity = in_place_of(velocity, rounded(exact, _TWIST_STEP * sizes_of(exact)))
            self.curvature = float(matrix.energies(velocity).sum())
        if gains.mixing is not None:
            self._history.add(gradient, newton, velocity)
        self._velocity, self._count = velocity, self._count + 1
        self._slope = float((gradient.detach() * velocity.detach()).sum())
        return self._problem.split(velocity)

    def _step(
        self, gains: CoarseGains, gradient: Tensor, newton: Tensor, mixture: Mixture | None
    ) -> Tensor:
        gain = self._trust * gains.gain
        if self._velocity is None:
            return -gain * newton
        plain = gains.momentum * self._velocity - gain * newton
        if mixture is None or gains.mixing is None:
            return plain
        mixed = plain + gains.mixing * (gain * mixture.responses - mixture.steps)
        return mixed if not self._safeguard or (gradient * mixed).sum() < 0 else plain

    def _observe(
        self, gradient: Tensor, newton: Tensor, cost: float, latency: int, mixture: Mixture | None
    ) -> CoarseObservation:
        decrement = max(float((gradient * newton).nansum()), _TINY)
        remaining, shrinkage, payoff = 0.0, 1.0, 1.0
        if self._velocity is not None and self._slope < 0:
            remaining = float((gradient * self._velocity.detach()).nansum()) / self._slope
            shrinkage = decrement / max(self._decrement, _TINY)
            payoff = (self._cost - cost) / max(self._decrement, _TINY)
        self._decrement, self._cost = decrement, cost
        explained = reach = 0.0
        if mixture is not None:
            explained = mixture.explained
            reach = float((gradient * mixture.steps.detach()).sum()) / decrement
        return CoarseObservation(
            count=self._count,
            lockstep=self._lockstep,
            latency=latency,
            remaining=remaining,
            shrinkage=shrinkage,
            payoff=payoff,
            distortion=float(self._group.distortion(newton).max()),
            remembered=len(self._history),
            explained=explained,
            reach=reach,
            cost_share=decrement / max(cost, _TINY),
            cluster_size=self._clustering.size,
        )

    def _judge(self, observation: CoarseObservation) -> None:
        """Halve the gain after a step that made matters worse, and win it back step by step."""
        harmful = observation.payoff < 0 and observation.shrinkage > 1
        overshot = observation.payoff < -1 and self._turn > _LINEAR_DISTORTION
        if harmful or overshot:
            self._trust, self._velocity = max(self._trust / 2, 1e-3), None
            self._history.clear()
            self._setbacks += 1
            if self._setbacks > _MOST_SETBACKS:
                self._damping = min(
                    max(_DAMPING_RISE * self._damping, _FIRST_DAMPING), _MOST_DAMPING
                )
        else:
            self._trust, self._damping = min(1.0, self._trust * 1.3), self._damping / _DAMPING_FALL


def _diagonal_energy(matrix: BlockMatrix, twists: Tensor) -> float:
    return float(torch.einsum("ki,kij,kj->", twists, matrix.blocks[: len(twists)], twists))


def _bounded(gains: CoarseGains) -> CoarseGains:
    return CoarseGains(
        gains.gain.nan_to_num(1.0).clamp(0, _MOST_GAIN),
        gains.momentum.nan_to_num(0.0).clamp(0, _MOST_MOMENTUM),
        None if gains.mixing is None else gains.mixing.nan_to_num(0.0).clamp(0, _MOST_MIXING),
    )
