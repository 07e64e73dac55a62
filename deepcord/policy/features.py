"""What the compact policy sees: ratios and angles, whatever the units, weights, frame or group.

With g the gradient, H the Hessian block and u the last step, it reads the decrement g^T H^-1 g,
the kinetic energy u^T H u, the slope g^T u and the local cost. All four scale as the cost does, and
only their ratios are used. Every feature is bounded, so a long run never leaves the trained range.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.graph import Views
from deepcord.linalg import device_tensor, host_array
from deepcord.policy.base import CoarseObservation, Observation

LOCAL_FEATURES, COARSE_FEATURES = 19, 9

Array = NDArray[np.float64]

_TINY, _HUGE = 1e-300, sys.float_info.max
_FAST, _SLOW = 0.3, 0.08


@dataclass(frozen=True, eq=False)
class History:
    """What each robot remembers. A few numbers a robot are quicker in NumPy than in torch.

    Attributes:
        structure: [3, R] how much of the view is interface, and how many links it has.
        fast, slow: [3, R] running means of the log decrement, the descent angle and the ghost age.
            They are empty before the first round, and tensors if `local_features` runs on a device.
    """

    structure: Array
    fast: Any
    slow: Any

    @classmethod
    def of(cls, views: Views) -> "History":
        views = views.on_host
        on_interface = torch.zeros(views.own_count).index_fill(0, views.shared, 1)
        nodes = host_array(views.sum_over_nodes(on_interface)) / np.diff(views.own_offsets)
        inter = host_array(views.sum_over_edges(views.edge_inter.float()))
        edges = inter / np.diff(views.edge_offsets).clip(min=1)
        links = np.diff(views.link_offsets)
        structure = np.stack([np.sqrt(nodes), np.sqrt(edges), links / (links + 3)])
        return cls(structure, np.empty((3, 0)), np.empty((3, 0)))


def local_features(observation: Observation, history: History) -> tuple[Tensor, History]:
    """[R, LOCAL_FEATURES], and the history for the next round."""
    if not observation.time.is_cpu:
        return _on_device(observation, history)
    features, history = host_features(observation, *readings_of(observation), history)
    return torch.from_numpy(features), history


@torch.no_grad()
def _on_device(observation: Observation, history: History) -> tuple[Tensor, History]:
    """What `_local_features` computes, without making the host wait."""
    views, rounds, since = observation.views, observation.round, observation.rounds_uncorrected
    cost, decrement, slope, kinetic = observation.along(observation.velocity).nan_to_num()
    log_cost, log_decrement, log_kinetic = (
        torch.stack([cost, decrement, kinetic]).clamp(_TINY).log()
    )
    descent = -slope * (-0.5 * (log_decrement + log_kinetic)).exp()
    age = views.mean_over_links(observation.link_age[:, None])[:, 0]
    now = torch.stack([log_decrement, descent.clamp(-1, 1), age / (age + 4)])
    fast, slow = (history.fast, history.slow) if history.fast.shape[1] else (now, now)
    ratios = (
        (log_kinetic - log_decrement) / 6,
        (log_decrement - log_cost) / 12,
        (log_decrement - fast[0]) / 2,
        (fast[0] - slow[0]) / 3,
    )
    clock = 1 / (rounds + 1), min(rounds, 30) / 30, min(rounds, 100) / 100
    rows = (
        *torch.stack(ratios).tanh(),
        *(now[1], fast[1], slow[1], now[2], slow[2]),
        *(torch.full_like(age, each) for each in clock),
        *(1 / (since + 1), since.clamp(max=20) / 20, (since < rounds).to(age)),
        observation.previous.momentum.nan_to_num().clamp(0, 1),
        *device_tensor(history.structure, views.device),
    )
    history = History(history.structure, fast + _FAST * (now - fast), slow + _SLOW * (now - slow))
    return torch.stack(rows, 1).float(), history


def readings_of(observation: Observation) -> tuple[Array, Array]:
    """[4, R] `along` the velocity, and [3, R] the last round's m, d and dt."""
    previous = observation.previous
    parameters = torch.stack([previous.mass, previous.damping, previous.step])
    both = host_array(torch.cat([observation.along(observation.velocity), parameters]))
    return both[:4], both[4:]


def host_features(
    observation: Observation, readings: Array, previous: Array, history: History
) -> tuple[NDArray[np.float32], History]:
    """`local_features` as an array, from the two of `readings_of`."""
    features, fast, slow = _local_features(
        readings,
        previous,
        observation.link_age_on_host,
        observation.views.link_offsets,
        float(observation.round),
        observation.rounds_uncorrected_on_host,
        history.structure,
        history.fast,
        history.slow,
    )
    return features, History(history.structure, fast, slow)


@kernel
def _local_features(
    readings: Array,
    previous: Array,
    link_age: Array,
    link_offsets: NDArray[np.int64],
    rounds: float,
    uncorrected: Array,
    structure: Array,
    old_fast: Array,
    old_slow: Array,
) -> tuple[NDArray[np.float32], Array, Array]:
    features = np.empty((len(uncorrected), LOCAL_FEATURES), dtype=np.float32)
    new_fast, new_slow = np.empty_like(structure), np.empty_like(structure)
    for view in range(len(features)):
        cost, decrement, slope, kinetic = readings[:, view]
        mass, damping, step = previous[:, view]
        log_decrement, log_kinetic = _log(_finite(decrement)), _log(_finite(kinetic))
        descent = -_finite(slope) * math.exp(-0.5 * (log_decrement + log_kinetic))
        ages, since = link_age[link_offsets[view] : link_offsets[view + 1]], uncorrected[view]
        age = ages.sum() / max(len(ages), 1)

        now = log_decrement, min(max(descent, -1.0), 1.0), age / (age + 4)
        fast, slow = now, now
        if old_fast.size:
            fast = old_fast[0, view], old_fast[1, view], old_fast[2, view]
            slow = old_slow[0, view], old_slow[1, view], old_slow[2, view]
        row = (
            math.tanh((log_kinetic - log_decrement) / 6),
            math.tanh((log_decrement - _log(cost)) / 12),
            math.tanh((log_decrement - fast[0]) / 2),
            math.tanh((fast[0] - slow[0]) / 3),
            now[1],
            fast[1],
            slow[1],
            now[2],
            slow[2],
            1 / (rounds + 1),
            min(rounds, 30) / 30,
            min(rounds, 100) / 100,
            1 / (since + 1),
            min(since, 20) / 20,
            1.0 if since < rounds else 0.0,
            min(max(_finite(1 - damping * step / mass), 0.0), 1.0),
            structure[0, view],
            structure[1, view],
            structure[2, view],
        )
        for index in range(LOCAL_FEATURES):
            features[view, index] = row[index]
        for index in range(3):
            new_fast[index, view] = fast[index] + _FAST * (now[index] - fast[index])
            new_slow[index, view] = slow[index] + _SLOW * (now[index] - slow[index])
    return features, new_fast, new_slow


@kernel
def _finite(value: float) -> float:
    return 0.0 if math.isnan(value) else min(max(value, -_HUGE), _HUGE)


@kernel
def _log(value: float) -> float:
    return math.log(value if value > _TINY else _TINY)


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
    return torch.tensor([0.0 if math.isnan(x) else x for x in features], dtype=torch.float32)
