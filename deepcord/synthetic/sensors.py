"""What a pose graph lacks of a real robot's graph: uneven noise, landmarks and ranges."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors
from deepcord.costs.information import isotropic, with_information
from deepcord.costs.kinds import BEARING, KINDS, POSE, POSITION, RANGE, Kind
from deepcord.costs.kinds.base import shifts
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.synthetic.measurements import symbol_keys

Indices = NDArray[np.int64]

# In strides: how far landmarks stand from the path, and the deviation of a length.
_OFFSET, _LENGTH_NOISE = 2.0, 0.1
_ANGLE_NOISE, _SIGHTINGS = 0.02, 12


def with_sensors(
    graph: FactorGraph,
    rng: np.random.Generator,
    *,
    anisotropy: float = 1.0,
    landmarks: int = 0,
    ranges: int = 0,
    noise: float = 1.0,
    beacons: bool = False,
) -> FactorGraph:
    """A generated graph under the full model, measured again.

    Args:
        anisotropy: the largest ratio between an edge's deviations along its own random axes.
        landmarks: each is seen from its 12 nearest poses, as a point or as a bearing and range.
        ranges: each goes from a pose to the same step of another robot, or to a landmark.
        beacons: landmarks are not seen, and have ranges only.
    """
    group, truth, owners = graph.group, graph.ground_truth, Partition.of(graph).owners
    assert truth is not None and graph.poses is not None
    if (landmarks or ranges) and not POSITION.fits(group):
        raise InputError(f"{group.name} has no landmarks or ranges. Choose another group.")
    if ranges and not (landmarks or owners.any()):
        raise InputError("a range needs a landmark or a second robot. Add one.")
    positions = group.positions(truth).numpy()
    stride = max(float(np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1))), 1e-6)
    points = positions[rng.integers(len(truth), size=landmarks)]
    points = points + _OFFSET * stride * rng.standard_normal(points.shape)
    nodes = torch.cat([truth, shifts(group, torch.from_numpy(points))])
    sensor = _Sensor(graph, nodes, rng, noise)

    parts = [sensor.measure(POSE, graph.factors.edges.numpy(), _uneven(graph, anisotropy, rng))]
    length = (noise or 1.0) * _LENGTH_NOISE * stride
    if landmarks and not beacons:
        count = min(_SIGHTINGS, len(truth))
        observers = KDTree(positions).query(points, [*range(1, count + 1)])[1]
        edges = np.column_stack(
            [observers.ravel(), np.arange(len(truth), len(nodes)).repeat(count)]
        )
        d, angle = group.space_dim, (noise or 1.0) * _ANGLE_NOISE
        parts.append(sensor.measure(POSITION, edges[::2], _diagonal([length] * d)))
        parts.append(sensor.measure(BEARING, edges[1::2], _diagonal([angle] * (d - 1) + [length])))
    if ranges:
        edges = _range_edges(owners, landmarks, ranges, rng)
        parts.append(sensor.measure(RANGE, edges, _diagonal([length])))
    factors = Factors.joined(parts)
    assert factors.information is not None
    extended = replace(
        graph,
        keys=np.concatenate([graph.keys, symbol_keys("L", landmarks)]),
        factors=with_information(factors, factors.information)[0],
        fixed=np.zeros(len(nodes), dtype=bool),
        poses=torch.cat([graph.poses, nodes[len(truth) :] @ sensor.jitter(landmarks, stride / 2)]),
        ground_truth=nodes,
        landmark_count=landmarks,
    )
    return replace(extended, robots=extended.with_anchors(owners))


class _Sensor:
    def __init__(
        self, graph: FactorGraph, nodes: Tensor, rng: np.random.Generator, noise: float
    ) -> None:
        self._graph, self._nodes, self._rng, self._noise = graph, nodes, rng, noise

    def measure(self, kind: Kind, edges: Indices, roots: Tensor) -> Factors:
        """Factors whose errors are `roots` [m or 1, rows, rows] times unit normal ones."""
        group, ends = self._graph.group, torch.from_numpy(edges)
        relatives = group.between(self._nodes[ends[:, 0]], self._nodes[ends[:, 1]])
        draws = torch.from_numpy(self._rng.standard_normal((len(edges), roots.shape[1], 1)))
        errors, exact = (
            bool(self._noise) * (roots @ draws)[..., 0],
            kind.exact(group, relatives, relatives),
        )
        if kind is POSE:
            measured = group.retract(exact, errors)
        elif kind is BEARING:
            aims = exact[:, :-1, :-1] @ pad(errors[:, :-1], (1, 0), value=1.0)[..., None]
            distances = (exact[:, :-1, -1].norm(dim=1) + errors[:, -1]).abs()
            measured = kind.elements(
                group, (aims / aims.norm(dim=1, keepdim=True))[..., 0] * distances[:, None]
            )
        else:
            values = kind.values(group, exact) + errors
            measured = kind.elements(group, values.abs() if kind is RANGE else values)
        spare = group.dof - roots.shape[1]
        information = pad(torch.linalg.inv(roots @ roots.mT), (0, spare) * 2)
        weights = self._graph.factors.weights[:1].expand(len(edges), -1)
        kinds = torch.full((len(edges),), KINDS.index(kind))
        return Factors(
            group,
            ends,
            measured,
            weights,
            information.expand(len(edges), -1, -1).contiguous(),
            kinds,
        )

    def jitter(self, count: int, size: float) -> Tensor:
        offsets = size * self._rng.standard_normal((count, self._graph.group.space_dim))
        return shifts(self._graph.group, torch.from_numpy(offsets))


def _uneven(graph: FactorGraph, anisotropy: float, rng: np.random.Generator) -> Tensor:
    """[m, dof, dof] roots of covariances, stretched at random about the graph's own."""
    group, shape = graph.group, (graph.edge_count, graph.group.dof)
    deviations = isotropic(group, graph.factors.weights).diagonal(dim1=1, dim2=2) ** -0.5
    axes = np.linalg.qr(rng.standard_normal((*shape, group.dof)))[0]
    stretches = anisotropy ** rng.uniform(-0.5, 0.5, shape)
    return deviations[..., None] * torch.from_numpy(axes * stretches[:, None])


def _diagonal(deviations: list[float]) -> Tensor:
    return torch.diag(torch.tensor(deviations, dtype=torch.float64))[None]


def _range_edges(owners: Indices, landmarks: int, count: int, rng: np.random.Generator) -> Indices:
    _, firsts, sizes = np.unique(owners, return_index=True, return_counts=True)
    sources = np.sort(rng.integers(len(owners), size=count))
    choices = rng.integers(len(firsts) - 1 + landmarks, size=count)
    peers = (owners[sources] + 1 + choices) % len(firsts)
    steps = np.minimum(sources - firsts[owners[sources]], sizes[peers] - 1)
    points = choices - (len(firsts) - 1)
    return np.column_stack(
        [sources, np.where(points < 0, firsts[peers] + steps, len(owners) + points)]
    )
