"""GTSAM's iSAM2 on the part of a pose graph that one robot has been told."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.kinds import POSE
from deepcord.errors import InputError
from deepcord.interop import to_gtsam
from deepcord.interop.gtsam_values import TYPE_NAMES, element_of, import_gtsam, matrix_of
from deepcord.replay import Log

_EXACT_THRESHOLD, _MOST_UPDATES = 0.01, 10


class Converted:
    """A log's factors in GTSAM's types, made once for all who solve it."""

    def __init__(self, log: Log) -> None:
        graph, self.group = log.graph, log.graph.group
        if not graph.factors.of_kind(POSE).all():
            raise InputError("the baselines need a graph of relative poses and priors alone.")
        factors = to_gtsam(replace(graph.without_doubts(), poses=None))[0]
        self.factors = [factors.at(index) for index in range(graph.edge_count)]
        self.ends, self.keys = graph.factors.edges.tolist(), graph.keys.tolist()
        self.steps = [element_of(self.group, each) for each in graph.factors.measurements.numpy()]
        self.owners = graph.with_anchors(log.owners).tolist()
        self.priors = graph.priors.tolist()


class Smoother:
    """A pose starts from its owner's odometry or prior, and a factor waits for both its poses.

    Args:
        exact: relinearise at once, and until nothing moves. Otherwise it has iSAM2's defaults,
            which are quicker.
    """

    def __init__(self, log: Converted, exact: bool) -> None:
        self._log, self._exact, self._gtsam = log, exact, import_gtsam()
        options = self._gtsam.ISAM2Params()
        if exact:
            options.setRelinearizeThreshold(_EXACT_THRESHOLD)
            options.relinearizeSkip = 1
        self._isam = self._gtsam.ISAM2(options)
        self._estimate = getattr(self._isam, f"calculateEstimate{TYPE_NAMES[log.group]}")
        self._known: set[int] = set()
        self._waiting: defaultdict[int, list[int]] = defaultdict(list)

    def add(self, factors: Iterable[int]) -> None:
        """One update of iSAM2, if there is anything to add."""
        log, graph, values = self._log, self._gtsam.NonlinearFactorGraph(), self._gtsam.Values()
        queue, fresh = list(factors), dict[int, Any]()
        for factor in queue:
            u, v = log.ends[factor]
            starts = log.priors[factor] or (u in self._known and log.owners[u] == log.owners[v])
            if starts and v not in self._known:
                fresh[v] = log.steps[factor]
                if not log.priors[factor]:
                    before = fresh[u] if u in fresh else self._estimate(log.keys[u])
                    fresh[v] = before.compose(fresh[v])
                values.insert(log.keys[v], fresh[v])
                self._known.add(v)
                queue += self._waiting.pop(v, [])
            if absent := {*log.ends[factor][log.priors[factor] :]} - self._known:
                self._waiting[min(absent)].append(factor)
            else:
                graph.add(log.factors[factor])
        if graph.size():
            self._isam.update(graph, values)
            for _ in range(_MOST_UPDATES * self._exact):
                if not self._isam.update().getVariablesRelinearized():
                    break

    def poses(self, robot: int) -> tuple[list[int], Tensor]:
        log = self._log
        nodes = sorted(node for node in self._known if log.owners[node] == robot)
        matrices = [matrix_of(log.group, self._estimate(log.keys[node])) for node in nodes]
        return nodes, torch.from_numpy(np.reshape(matrices, (-1, log.group.size, log.group.size)))
