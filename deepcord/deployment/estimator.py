"""An agent's estimate of its share, from one session to the next."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.costs.information import rescaled
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.deployment.share import Share
from deepcord.graph import Batch, Problem
from deepcord.solvers import Solver, State
from deepcord.solvers.aligned.placement import UNPLACED
from deepcord.solvers.base import Alignment
from deepcord.solvers.robust import odometry_start


class Estimator:
    """Starts from the share, or else from a checkpoint.

    Attributes:
        standing: where the robot is now. Its round counts through all sessions and restarts.
        poses: [n, size, size] the estimate of the robot's own nodes.
        history: after each step, the round, the cost of the robot's edges, and any m, d and dt.
    """

    def __init__(self, share: Share, solver: Solver[Any], saved: Checkpoint | None) -> None:
        start = odometry_start(share.graph, share.partition) if share.start is None else share.start
        problem = Problem(share.graph, share.partition, start)
        self.batch, self.solver = Batch.of([problem], solver.reach, share.robot), solver
        self.views = views = self.batch.views
        self._owned = views.factors.select(views.edge_owned)
        self.standing = saved or Checkpoint(0, self.batch.start, views.held)
        self.poses, self._first_round = self.standing.poses[: views.own_count], self.standing.round
        # The neighbours whose ghosts are worth costing.
        self._known = np.full(views.link_count, self.standing.tolerance is not None)
        self.history: list[list[float]] = []

    @torch.no_grad()
    def first_state(self) -> State:
        """For a new session. Clusters, routes and robust weights are worked out afresh."""
        saved = self.standing
        state, self._first_round = self.solver.init(self.views, saved.poses), saved.round
        return state.aligned_as(Alignment(saved.frame, saved.placed)) if saved.round else state

    def take(self, state: State, heard: list[int]) -> None:
        """The state after a round of the session with these neighbours."""
        alignment = state.alignment or Alignment(UNPLACED, self.views.held)
        where = state.with_ghosts(state.ghosts), alignment.placed, alignment.frame
        self.standing = Checkpoint(
            self._first_round + state.round,
            *where,
            rejected=state.rejected,
            log_variances=state.log_variances,
        )
        self.poses, self._working, chosen = state.estimate, state.working_poses, state.parameters
        self._known = (self._known | np.isin(self.views.link_peer, heard)) & ~state.unmet
        steering = [] if chosen is None else [chosen.mass, chosen.damping, chosen.step]
        self.history.append([self.standing.round, self.cost(), *map(float, steering)])

    def conclude(self, tolerance: float | None, session: int) -> None:
        """The leader has judged the poses with every correction, also any not yet published.

        A `tolerance` says that it was of the whole team.
        """
        self.poses = self._nodes[: self.views.own_count]
        self.standing = replace(
            self.standing, poses=self._nodes, tolerance=tolerance, session=session
        )

    def reopen(self) -> None:
        self.standing = replace(self.standing, tolerance=None)

    def cost(self) -> float:
        """Of the kept edges that the robot owns, but for those to robots that it has not heard."""
        views, rejected = self.views, self.standing.rejected
        counted = torch.from_numpy(np.append(self._known, True))[views.edge_link]
        counted = counted if rejected is None else counted & ~rejected
        owned, found = self._owned, self.standing.log_variances
        if found is not None:
            owned = replace(owned, information=rescaled(owned.information, found[views.edge_owned]))
        costs = edge_costs(self._nodes, owned)[counted[views.edge_owned]]
        return float(costs.nansum().nan_to_num())

    @property
    def rejected(self) -> NDArray[np.int64]:
        """The share's edges that the robot owns and counts as outliers."""
        views, rejected = self.views, self.standing.rejected
        rejected = torch.zeros_like(views.edge_owned) if rejected is None else rejected
        return views.edge_index[rejected & views.edge_owned].numpy()

    def log_variances(self, edge_ids: NDArray[np.int64]) -> list[list[float]] | None:
        """For each edge that it owns: its id, and then its estimate as in `State`."""
        if (found := self.standing.log_variances) is None:
            return None
        owned = self.views.edge_owned
        ids = edge_ids[self.views.edge_index[owned].numpy()].tolist()
        return [[edge, *row] for edge, row in zip(ids, found[owned].tolist(), strict=True)]

    @property
    def _nodes(self) -> Tensor:
        """[V, size, size] own poses and ghosts, as the solver last took them to be."""
        return self._working if self.history else self.standing.poses
