"""What a policy sees, what it decides, and the interface between the two."""

import inspect
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from deepcord.compiled import kernel
from deepcord.graph import Reach, Views
from deepcord.graph.segments import segment_dots, segment_sums
from deepcord.linalg import BlockMatrix, device_tensor, host_array

if TYPE_CHECKING:
    from torch_geometric.data import Batch

# Every subclass of `Policy`, by its `full_name`.
DEFINED: dict[str, type["Policy"]] = {}


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each robot's solver parameters for one round, as [R] float64 tensors.

    Under the simplified dynamics, with a steady `step`, a robot moves by
    u <- momentum * u - rate * H^-1 g.

    Attributes:
        mass: m.
        damping: d.
        step: dt.
        prediction: how much of a late ghost's age to extrapolate over next round. None is all.
    """

    mass: Tensor
    damping: Tensor
    step: Tensor
    prediction: Tensor | None = None

    @property
    def rate(self) -> Tensor:
        return self.step.square() / self.mass

    @property
    def momentum(self) -> Tensor:
        return 1 - self.damping * self.step / self.mass


class Cycle(NamedTuple):
    """Where each robot stands between its reports and the team's corrections, as [R] arrays.

    Attributes:
        since_correction: rounds since the last correction, or -1 before the first.
        since_report: rounds since the report that awaits its answer, or -1 if none does.
        until_report: the steps that it will take before it reports, or 0 if it cannot tell.
        hops: from the leader to the furthest robot, or 0 while that is unknown.
        cluster_size: its interface nodes for each of their clusters, or 0 while it has none.
        curvature: its share of v^T A v, for the last correction v.
    """

    since_correction: NDArray[np.float64]
    since_report: NDArray[np.float64]
    until_report: NDArray[np.float64]
    hops: NDArray[np.float64]
    cluster_size: NDArray[np.float64]
    curvature: NDArray[np.float64]


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation:
    """What the robots of `views` know once this round's packets are in. Shapes are as in `Views`.

    Attributes:
        round: how many steps have been taken.
        time: [R] the integration time so far, the sum of the step sizes.
        lockstep: whether every packet is known to arrive in the round that it is sent in.
        poses: [V, size, size] own poses, then the ghosts as predicted for now.
        velocity: [n, dof] own body velocities.
        ghost_velocity: [G, dof] as last received, or None if packets carry none.
        link_age, link_age_on_host: [L] how many rounds old each link's ghosts are.
        link_step: [L] the step size that came with them, or None.
        edge_costs: [E] at `poses`.
        gradient: [n, dof] g = J^T r.
        hessian: the robots' blocks H of J^T J.
        newton: [n, dof] H^-1 g.
        previous: the last round's parameters. Before the first round m, d and dt are 1.
        cycle: None with one level.
    """

    views: Views
    round: int
    time: Tensor
    lockstep: bool
    poses: Tensor
    velocity: Tensor
    ghost_velocity: Tensor | None
    link_age: Tensor
    link_age_on_host: NDArray[np.float64]
    link_step: Tensor | None
    edge_costs: Tensor
    gradient: Tensor
    hessian: BlockMatrix
    newton: Tensor
    previous: Parameters
    cycle: Cycle | None = None

    @property
    def momentum(self) -> Tensor:
        """[n, dof] H xi."""
        return self.hessian @ self.velocity

    def to_pyg(self, group: str | None = None, dtype: torch.dtype = torch.float32) -> "Batch":
        """A PyTorch Geometric graph for each robot, with the paper's attributes.

        All values v are given as sign(v) log(1 + |v|). With `group="SE3"`, an SE(2) graph is laid
        flat in space, so that one network reads both.

        Attributes:
            x: [V, 2 dof + 1] a node's velocity and gradient, and how late it is. A ghost has no
                gradient, and a velocity only if packets carry those.
            edge_index: [2, 2 A] each edge both ways.
            edge_attr: [2 A, k] its whitened residual and its weights.
            robot_attr: [R, 4] root mean squares of the residuals within the robot and towards
                others, of the gradient, and of the last update.
        """
        # PyTorch Geometric takes seconds to load, and the default policy does without it.
        from deepcord.policy.attributes import attributed

        return attributed(self, group, dtype)

    def along(self, twists: Tensor) -> Tensor:
        """[4, R] each robot's local cost, g^T H^-1 g, g^T u and u^T H u, for [n, dof] twists u."""
        views = self.views
        if not twists.is_cpu:
            pairs = (self.gradient, self.newton), (self.gradient, twists)
            with torch.no_grad():
                dots = [views.dot(*pair) for pair in (*pairs, (twists, self.hessian @ twists))]
                return torch.stack([views.sum_over_edges(self.edge_costs), *dots])
        arrays = map(host_array, (self.edge_costs, self.gradient, self.newton, twists))
        offsets = views.own_offsets, views.edge_offsets
        return torch.from_numpy(_along(*offsets, self.hessian.energies(twists), *arrays))

    @property
    def rounds_uncorrected(self) -> Tensor:
        """[R] rounds since the last team-wide correction, or since the start."""
        return device_tensor(self.rounds_uncorrected_on_host, self.time.device)

    @property
    def rounds_uncorrected_on_host(self) -> NDArray[np.float64]:
        """The same as an array."""
        if self.cycle is None:
            return np.full(len(self.views), float(self.round))
        since = self.cycle.since_correction
        return np.where(since < 0, float(self.round), since)


@dataclass(frozen=True, kw_only=True)
class CoarseObservation:
    """What the leader knows before a team-wide step. The decrement is b^T A^-1 b.

    Attributes:
        count: how many such steps it has taken.
        latency: how many rounds the slowest report took to arrive.
        remaining: the slope along the last step, now, as a share of what it was then.
        shrinkage: the decrement, as a share of the last one.
        payoff: the fall in the team's cost since the last step, as a share of that decrement.
        distortion: the largest turn, or the like, in the coarse Newton step.
        remembered: how many earlier steps could be mixed in.
        explained: the share of the decrement that their best mixture accounts for.
        reach: the step that this mixture calls for, in Newton steps along the gradient.
        softness: the curvature along the coarse Newton step, over that of A's diagonal blocks.
        cost_share: the decrement, as a share of the team's cost.
        robots: how many have reported.
        cluster_size: that of the leader's own `Cycle`.
    """

    count: int
    lockstep: bool
    latency: int
    remaining: float
    shrinkage: float
    payoff: float
    distortion: float
    remembered: int = 0
    explained: float = 0.0
    reach: float = 0.0
    softness: float = 1.0
    cost_share: float = 1.0
    robots: int = 1
    cluster_size: float = 1.0


@dataclass(frozen=True, eq=False)
class CoarseGains:
    """Scalars for v <- momentum v - gain A^-1 b.

    `mixing` is how far to follow Anderson's weights over the last few steps. None keeps no history.
    """

    gain: Tensor
    momentum: Tensor
    mixing: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class ClusterObservation:
    """What a robot knows when it sizes its clusters.

    Attributes:
        waited: for how many rounds it has watched its links.
        punctuality: 1 if every neighbour's newest packet is of this round, and 0 if none has come.
        links, dof: how many neighbours it has, and the unknowns of one pose.
        radius: that of the clusters which its budget allows.
        interface_share: of its nodes, those with an edge to another robot.
        model_share: the numbers that its budget allows a report, over those of its measurements.
        finest: the fineness at which each cluster would be one node and its partners.
    """

    waited: int
    punctuality: float
    links: int
    dof: int
    radius: int
    interface_share: float
    model_share: float
    finest: float = 1.0


class Policy(nn.Module):
    """Maps each robot's observation to that robot's parameters, and to no other's.

    Attributes:
        config: the keywords that rebuild it from a file. By default, those that it was built with.
        levels: those of the solver that it was trained in, which `solve` then takes by default.
        reach: how large a view the policy reads.
        reads_ghost_velocity: whether packets must carry velocities even when nothing is late.
        listening: for at most how many rounds a robot watches its links before `fineness`.
        near_edge: with one level, its rate may come within 2% of the stable limit, and not 8%.
    """

    config: dict[str, Any]
    levels: int | None = None
    reach = Reach()
    reads_ghost_velocity = False
    listening = 0
    near_edge = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        DEFINED[full_name(cls)] = cls

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        policy = super().__new__(cls)
        given = inspect.signature(cls.__init__).bind_partial(policy, *arguments, **keywords)
        # Defaults are kept too, so a file still opens once the class has other ones.
        given.apply_defaults()
        positional = zip(list(given.arguments)[1:], given.args[1:], strict=False)
        vars(policy)["config"] = dict(positional) | given.kwargs
        return policy

    def init(self, views: Views) -> Any:
        """The memory for the first round, with whatever depends on structure alone."""
        return None

    def forward(self, observation: Observation, memory: Any) -> tuple[Parameters, Any]:
        """This round's parameters, and the memory for the next."""
        raise NotImplementedError

    def coarse_gains(self, observation: CoarseObservation) -> CoarseGains:
        """The gains of a team-wide step. These fixed ones were chosen on generated graphs."""
        gains = (1.2, 0.2) if observation.lockstep else (1.1, 0.1)
        return CoarseGains(*torch.tensor(gains, dtype=torch.float64))

    def fineness(self, observation: ClusterObservation) -> float:
        """A factor on the size of this robot's coarse model.

        At 1 the model is what the budget plans for. More gives smaller clusters.
        """
        return 1.0


def full_name(policy_class: type) -> str:
    return f"{policy_class.__module__}.{policy_class.__qualname__}"


@kernel
def _along(
    own_offsets: np.ndarray,
    edge_offsets: np.ndarray,
    energies: np.ndarray,
    edge_costs: np.ndarray,
    gradient: np.ndarray,
    newton: np.ndarray,
    twists: np.ndarray,
) -> np.ndarray:
    cost, kinetic = segment_sums(edge_offsets, edge_costs), segment_sums(own_offsets, energies)
    decrement = segment_dots(own_offsets, gradient, newton)
    return np.stack((cost, decrement, segment_dots(own_offsets, gradient, twists), kinetic))
