"""The round of AMM-PGO: extrapolate, minimise the surrogate, and restart if that did harm."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of, edge_costs
from deepcord.errors import InputError
from deepcord.graph import Views
from deepcord.network import Packets
from deepcord.solvers.amm.majorizer import Expansion, Majorizer, by_robot
from deepcord.solvers.amm.progress import Progress
from deepcord.solvers.base import Solver, State

# The defaults of the authors' program. It works with half of our cost, hence the factors of two.
REFINE_ABOVE = 5e-4 / 2
PROXIMAL_DECREASE = 2 * 1e-10
REFINED_DECREASE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class AmmState(State):
    """Adds what the last round left.

    Attributes:
        previous: [V, size, size] the poses and ghosts that the last step began at.
        bound: [R] the surrogate's bound on each robot's share after that step.
        nesterov: [R] the term s of the momentum sequence.
    """

    majorizer: Majorizer
    progress: Progress
    previous: Tensor
    bound: Tensor
    nesterov: Tensor


@dataclass(frozen=True)
class Amm(Solver[AmmState]):
    """Fan and Murphey's AMM-PGO#, for SE(2) and SE(3), on the CPU.

    The method assumes lockstep. A robot that misses a packet of the round drops its momentum.
    """

    def init(self, views: Views, start: Tensor) -> AmmState:
        if views.factors.information is not None:
            raise InputError("amm needs the chordal model. Choose that, or another solver.")
        if cost_of(views.group).name != "chordal":
            raise InputError(
                f"AMM-PGO needs SE(2) or SE(3), and this graph is in {views.group.name}. "
                "Choose another solver, such as cord or robo."
            )
        share = views.sum_over_edges(edge_costs(start, views.factors) / (1 + views.edge_inter))
        return AmmState(
            views=views,
            poses=start[: views.own_count],
            ghosts=Packets.at_rest(views, start, with_velocities=False),
            majorizer=Majorizer(views),
            progress=Progress.starting_at(share),
            previous=start,
            bound=share,
            nesterov=torch.ones_like(share),
        )

    def step(self, state: AmmState, arrivals: Packets) -> AmmState:
        views, majorizer = state.views, state.majorizer
        ghosts = state.ghosts.overlaid(arrivals, views)
        current = state.with_ghosts(ghosts)
        shift = current - state.previous
        progress = state.progress.after(state.bound - majorizer.slack(shift))

        late = np.isin(np.arange(len(views)), views.link_view[ghosts.stamps < state.round])
        nesterov = state.nesterov.masked_fill(torch.from_numpy(late), 1.0)
        following = (1 + (1 + 4 * nesterov.square()).sqrt()) / 2
        momentum = ((nesterov - 1) / following)[views.node_view, None, None]
        here, ahead = majorizer.expand(current), majorizer.expand(current + momentum * shift)
        poses, bound, hard, soft = _guarded_step(majorizer, progress, here, ahead)
        return replace(
            state,
            round=state.round + 1,
            poses=poses,
            ghosts=ghosts,
            progress=progress.restarted(hard | soft),
            previous=current,
            bound=bound,
            nesterov=torch.where(hard, (following / 2).clamp(min=1), following),
        )


def _guarded_step(
    majorizer: Majorizer, progress: Progress, here: Expansion, ahead: Expansion
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The new poses, the [R] bound on the shares there, and who restarted hard and softly."""
    views, limit = majorizer.views, progress.slow

    def bound_at(poses: Tensor) -> Tensor:
        return progress.share + majorizer.change(poses, here)

    def without_momentum(robots: Tensor, poses: Tensor) -> Tensor:
        return by_robot(views, robots, majorizer.proximal(here, here.point), poses)

    refine = majorizer.squared_gradient(here) > REFINE_ABOVE * progress.share
    refine |= progress.oscillating
    rough = majorizer.proximal(ahead, here.point)
    poses = majorizer.improved(rough, ahead, refine)
    distance = views.sum_over_nodes((rough - here.point).square().sum((1, 2)))
    bound, rough_bound = bound_at(poses), bound_at(rough)
    if (overshot := rough_bound > limit - PROXIMAL_DECREASE * distance).any():
        rough = without_momentum(overshot, rough)
        rough_bound = bound_at(rough)

    hard, soft = progress.restarts(bound)
    if (restart := hard | soft).any():
        start = without_momentum(restart & (rough_bound > progress.share), rough)
        poses = by_robot(views, restart, majorizer.improved(start, here, refine & restart), poses)
        bound = bound_at(poses)
    if (poor := limit - bound < REFINED_DECREASE * (limit - rough_bound)).any():
        poses = by_robot(views, poor, majorizer.with_best_translations(rough, here), poses)
        bound = bound_at(poses)
    return poses, bound, hard, soft
