"""What the compact policy sees: ratios and angles, whatever the units, weights, frame or group.

With g the gradient, H the Hessian block and u the last step, it reads the decrement g^T H^-1 g,
the kinetic energy u^T H u, the slope g^T u and the local cost. All four scale as the cost does, and
only their ratios are used. Every feature is bounded, so a long run never leaves the trained range.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Views
from deepcord.policy.base import CoarseObservation, Observation

LOCAL_FEATURES, COARSE_FEATURES = 19, 9

Array = NDArray[np.float64]

_TINY = 1e-300
_FAST, _SLOW = 0.3, 0.08


@dataclass(frozen=True, eq=False)
class History:
    """What each robot remembers. A few numbers a robot are quicker in NumPy than in torch.

    Attributes:
        structure: [3, R] how much of the view is interface, and how many links it has.
        fast, slow: [3, R] running means of the log decrement, the descent angle and the ghost age.
    """

    structure: Array
    fast: Array | None = None
    slow: Array | None = None

    @classmethod
    def of(cls, views: Views) -> "History":
        on_interface = torch.zeros(views.own_count, device=views.device).index_fill(
            0, views.shared, 1
        )
        nodes = _host(views.sum_over_nodes(on_interface)) / np.diff(views.own_offsets)
        inter = _host(views.sum_over_edges(views.edge_inter.float()))
        edges = inter / np.diff(views.edge_offsets).clip(min=1)
        links = np.diff(views.link_offsets)
        return cls(np.stack([np.sqrt(nodes), np.sqrt(edges), links / (links + 3)]))


@torch.no_grad()
def local_features(observation: Observation, history: History) -> tuple[Tensor, History]:
    """[R, LOCAL_FEATURES], and the history for the next round."""
    views, previous = observation.views, observation.previous
    gradient, velocity = observation.gradient, observation.velocity
    pairs = (gradient, observation.newton), (gradient, velocity), (observation.momentum, velocity)
    products = torch.stack([torch.linalg.vecdot(*pair) for pair in pairs], dim=1)
    decrement, slope, kinetic = np.nan_to_num(_host(views.sum_over_nodes(products)).T)
    cost = _host(views.sum_over_edges(observation.edge_costs))
    log_decrement, log_kinetic, log_cost = np.log(np.fmax([decrement, kinetic, cost], _TINY))
    descent = np.clip(-slope * np.exp(-0.5 * (log_decrement + log_kinetic)), -1, 1)
    age = _host(views.mean_over_links(observation.link_age[:, None]))[:, 0]

    now = np.stack([log_decrement, descent, age / (age + 4)])
    fast = now if history.fast is None else history.fast
    slow = now if history.slow is None else history.slow
    rounds, since = np.full_like(age, observation.round), _host(observation.rounds_uncorrected)
    features = np.stack(
        [
            np.tanh((log_kinetic - log_decrement) / 6),
            np.tanh((log_decrement - log_cost) / 12),
            np.tanh((log_decrement - fast[0]) / 2),
            np.tanh((fast[0] - slow[0]) / 3),
            descent,
            fast[1],
            slow[1],
            now[2],
            slow[2],
            1 / (rounds + 1),
            np.minimum(rounds, 30) / 30,
            np.minimum(rounds, 100) / 100,
            1 / (since + 1),
            np.minimum(since, 20) / 20,
            since < rounds,
            np.clip(_host(previous.momentum), 0, 1),
            *history.structure,
        ],
        axis=1,
    )
    history = History(history.structure, fast + _FAST * (now - fast), slow + _SLOW * (now - slow))
    return _for_network(features).to(views.device), history


def coarse_features(observation: CoarseObservation) -> Tensor:
    """[COARSE_FEATURES]."""
    features = [
        observation.count == 0,
        min(observation.count, 12) / 12,
        observation.latency / (observation.latency + 6),
        math.tanh(observation.remaining),
        math.tanh(3 * observation.remaining),
        math.tanh(math.log(max(observation.shrinkage, _TINY)) / 3),
        math.tanh(observation.payoff / 4),
        math.tanh(math.log(max(observation.distortion, _TINY) / 0.05) / 4),
        observation.distortion > 0.1,
    ]
    return _for_network(np.array(features, dtype=np.float64))


def _host(values: Tensor) -> Array:
    return values.detach().cpu().numpy().astype(np.float64, copy=False)


def _for_network(features: Array) -> Tensor:
    return torch.from_numpy(np.nan_to_num(features).astype(np.float32))
