"""The one shape of every solver that wraps another."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Reach, Views
from deepcord.network import Packets
from deepcord.solvers.base import Alignment, Solver, State

if TYPE_CHECKING:
    from deepcord.solvers.team.member import Member

# What a layer shows of its inner state, unless it says otherwise.
_SHOWN = ("round", "poses", "ghosts", "parameters", "converged", "cycle")


@dataclass(frozen=True, eq=False, kw_only=True)
class LayerState(State):
    """Answers every question of `State` by asking `inner`. A layer overrides those it knows."""

    inner: State

    @classmethod
    def wrapping(cls, inner: State, **own: Any) -> Self:
        """A new state around `inner`, with the layer's `own` fields."""
        return cls(**{"views": inner.views, **_shown(inner), **own})

    def around(self, inner: State, **changes: Any) -> Self:
        """This state, once `inner` has taken the place of the old one."""
        return replace(self, **_shown(inner) | changes)

    @property
    def estimate(self) -> Tensor:
        return self.inner.estimate

    @property
    def rejected(self) -> Tensor | None:
        return self.inner.rejected

    @property
    def judging(self) -> bool:
        return self.inner.judging

    @property
    def log_variances(self) -> Tensor | None:
        return self.inner.log_variances

    @property
    def working_poses(self) -> Tensor:
        return self.inner.working_poses

    @property
    def member(self) -> "Member | None":
        return self.inner.member

    @property
    def alignment(self) -> Alignment | None:
        return self.inner.alignment

    @property
    def unmet(self) -> NDArray[np.bool_]:
        return self.inner.unmet

    def at_round(self, round_: int) -> Self:
        return replace(self, round=round_, inner=self.inner.at_round(round_))

    def aligned_as(self, alignment: Alignment) -> Self:
        return replace(self, inner=self.inner.aligned_as(alignment))


AnyLayerState = TypeVar("AnyLayerState", bound=LayerState)


@dataclass(frozen=True)
class Layer(Solver[AnyLayerState], Generic[AnyLayerState]):
    """Adds its notes to the packets of `inner` on the way out, and reads them on the way in."""

    inner: Solver[Any]

    @property
    def reach(self) -> Reach:
        return self.inner.reach

    @property
    def aligns(self) -> bool:
        return self.inner.aligns

    @property
    def sends_velocities(self) -> bool:
        return self.inner.sends_velocities

    def init(self, views: Views, start: Tensor) -> AnyLayerState:
        return self.join(views, start, 0)

    @abstractmethod
    def join(self, views: Views, start: Tensor, round_: int) -> AnyLayerState: ...

    @abstractmethod
    def send(self, state: AnyLayerState) -> Packets: ...


def innermost(state: State) -> State:
    """The local solver's state, whose views have the weights that it works with."""
    return innermost(state.inner) if isinstance(state, LayerState) else state


def _shown(inner: State) -> dict[str, Any]:
    return {"inner": inner, **{name: getattr(inner, name) for name in _SHOWN}}
