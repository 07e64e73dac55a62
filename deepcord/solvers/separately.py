"""Runs a one-robot solver on every view of a batch, so that robots can be at different stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from deepcord.graph import Reach, Views
from deepcord.network import Packets
from deepcord.policy import Parameters
from deepcord.solvers.base import Solver, State


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparateStates(State):
    """`robots` holds each view's state. `ghosts` are those of the start."""

    robots: tuple[State, ...]

    @property
    def estimate(self) -> Tensor:
        return torch.cat([robot.estimate for robot in self.robots])

    @property
    def rejected(self) -> Tensor | None:
        return _joined(robot.rejected for robot in self.robots)

    @property
    def log_variances(self) -> Tensor | None:
        return _joined(robot.log_variances for robot in self.robots)


@dataclass(frozen=True)
class Separately(Solver[SeparateStates]):
    """Each robot runs `single` on a batch that holds its own view and nothing else."""

    single: Solver[Any]

    @property
    def reach(self) -> Reach:
        return self.single.reach

    @property
    def aligns(self) -> bool:
        return self.single.aligns

    def init(self, views: Views, start: Tensor) -> SeparateStates:
        return self.join(views, start, 0)

    def join(self, views: Views, start: Tensor, round_: int) -> SeparateStates:
        parts = map(views.single, range(len(views)))
        robots = tuple(self.single.join(view, start[nodes], round_) for view, nodes in parts)
        return SeparateStates(
            views=views,
            round=round_,
            poses=start[: views.own_count],
            ghosts=Packets.at_rest(views, start, with_velocities=False),
            robots=robots,
        )

    def send(self, state: SeparateStates) -> Packets:
        return Packets.joined([self.single.send(robot) for robot in state.robots])

    def step(self, state: SeparateStates, arrivals: Packets) -> SeparateStates:
        robots = tuple(
            self.single.step(robot, arrivals.reaching(state.views, view))
            for view, robot in enumerate(state.robots)
        )
        return replace(
            state,
            round=state.round + 1,
            poses=torch.cat([robot.poses for robot in robots]),
            parameters=_parameters(robots),
            converged=all(robot.converged for robot in robots),
            robots=robots,
        )


def _joined(parts: Iterable[Tensor | None]) -> Tensor | None:
    present = [part for part in parts if part is not None]
    return torch.cat(present) if present else None


def _parameters(robots: Sequence[State]) -> Parameters | None:
    chosen = [robot.parameters for robot in robots if robot.parameters is not None]
    if len(chosen) < len(robots):
        return None
    columns = zip(*((one.mass, one.damping, one.step) for one in chosen), strict=True)
    return Parameters(*map(torch.cat, columns))
