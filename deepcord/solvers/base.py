"""The interface that every solver gives the driver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Reach, Views
from deepcord.network import Packets
from deepcord.policy import Cycle, Parameters

if TYPE_CHECKING:
    from deepcord.solvers.team.member import Member


@dataclass(frozen=True, eq=False)
class Alignment:
    """The frame that a robot has reached, and the [n] own nodes that are known to be in it."""

    frame: int
    placed: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """What every solver's state holds.

    Its tensors are never changed in place, but a layer's mailboxes are, by `send` and by `step`.
    So an old state's poses can still be read, and only the newest state can be sent or stepped.

    Attributes:
        round: how many steps have been taken.
        poses: [n, size, size] the robots' own poses.
        ghosts: the newest packet of every link.
        parameters: those of the last step, for solvers that a policy steers.
        converged: whether every robot in the batch has concluded that its team is done.
        cycle: where the robots stood in their cycle of corrections. None with one level.
    """

    views: Views
    round: int = 0
    poses: Tensor
    ghosts: Packets
    parameters: Parameters | None = None
    converged: bool = False
    cycle: Cycle | None = None

    @property
    def estimate(self) -> Tensor:
        """[n, size, size] the poses that the robots would hand to their users now."""
        return self.poses

    @property
    def rejected(self) -> Tensor | None:
        """[E] the views' edges that now count as outliers, or None if the solver judges none."""
        return None

    @property
    def judging(self) -> bool:
        """Whether some robot has yet to decide which of its edges are outliers."""
        return False

    @property
    def log_variances(self) -> Tensor | None:
        """[E, dof] the logarithms of estimated variances over the stated ones, if it estimates."""
        return None

    @property
    def working_poses(self) -> Tensor:
        """[V, size, size] own poses and ghosts, as the local solver last took them to be."""
        return self.with_ghosts(self.ghosts)

    @property
    def member(self) -> "Member | None":
        """In a batch of one robot, its side of the team's messaging, while that runs."""
        return None

    @property
    def alignment(self) -> Alignment | None:
        """In a batch of one robot, its frame, if the solver aligns frames."""
        return None

    @property
    def unmet(self) -> NDArray[np.bool_]:
        """[L] the links whose ghosts have never been in the robot's own frame."""
        return np.zeros(self.views.link_count, dtype=bool)

    def at_round(self, round_: int) -> Self:
        """The same state, with the team's clock moved on."""
        return replace(self, round=round_)

    def aligned_as(self, alignment: Alignment) -> Self:
        """The same state, for a robot whose start is in the frame of an earlier run."""
        return self

    def with_ghosts(self, ghosts: Packets) -> Tensor:
        """[V, size, size] own poses, followed by those of `ghosts`."""
        return torch.cat([self.poses, ghosts.poses])


AnyState = TypeVar("AnyState", bound=State)


@dataclass(frozen=True)
class Solver(ABC, Generic[AnyState]):
    """Holds settings, and no state of a run. A round is `send`, the network, then `step`.

    Attributes:
        quantize: whether the network may round the boundary poses. The outermost solver decides.
    """

    quantize: bool = field(default=False, kw_only=True)

    @property
    def reach(self) -> Reach:
        """How large a view the solver needs."""
        return Reach()

    @property
    def aligns(self) -> bool:
        """Whether robots begin in frames of their own, and so do not know their ghosts' start."""
        return False

    @property
    def sends_velocities(self) -> bool:
        """Whether its boundary poses travel with their velocities."""
        return False

    @abstractmethod
    def init(self, views: Views, start: Tensor) -> AnyState:
        """The state before the first round, from the [V, size, size] start of the views' nodes."""

    def join(self, views: Views, start: Tensor, round_: int) -> AnyState:
        """Like `init`, for robots that begin when the team's clock shows `round_`."""
        state = self.init(views, start)
        ghosts = replace(state.ghosts, stamps=np.full(views.link_count, round_))
        return replace(state, round=round_, ghosts=ghosts)

    def reweighted(self, state: AnyState, views: Views) -> AnyState:
        """Carry on from rest with `views`, which `Views.weighted` made from the state's own."""
        fresh = self.init(views, state.with_ghosts(state.ghosts))
        return replace(fresh, round=state.round, ghosts=state.ghosts, cycle=state.cycle)

    def send(self, state: AnyState) -> Packets:
        return Packets.of_boundary(state.views, state.round, state.poses)

    @abstractmethod
    def step(self, state: AnyState, arrivals: Packets) -> AnyState:
        """The state after one round, given the packets that arrived in it."""
