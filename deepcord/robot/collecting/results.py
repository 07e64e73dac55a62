"""A collector's map, as the `Solution` that the usual result folder is written from."""

from dataclasses import replace

import numpy as np
import torch

from deepcord.costs.information import with_information
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.io.keys import robots_of
from deepcord.robot.arrays import find, selected, stacked
from deepcord.robot.collecting.stretches import Trail
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import ids_of
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.solution import Solution
from deepcord.solvers import Status

_WARNING = (
    "this map was collected from live robots. Its edges, and so its cost, are only those between "
    "robots, since each keeps its other measurements to itself."
)


def solution_of(geometry: Geometry, team: Trail, records: RecordStore, settled: bool) -> Solution:
    if not len(team.keys):
        raise InputError("no pose has been collected yet, so there is no map to save.")
    shared, rejected, retracted = (
        stacked(records.said[topic], records.heard[topic])
        for topic in (Topic.SHARED, Topic.REJECTED, Topic.RETRACTED)
    )
    ids, false, void = (ids_of(x.authors, x.numbers) for x in (shared, rejected, retracted))
    edges = find(team.keys, np.column_stack([shared.firsts, shared.seconds]))
    used = (edges >= 0).all(1) & ~np.isin(ids, void)
    kept = selected(shared, used)
    factors = geometry.factors(edges[used], kept.kinds, kept.measurements, kept.matrices)
    (owners, names), poses = robots_of(team.keys, {}), torch.from_numpy(team.poses)
    graph = FactorGraph(
        keys=team.keys,
        factors=with_information(factors, torch.from_numpy(kept.matrices))[0],
        fixed=np.zeros(len(poses), dtype=bool),
        robots=owners,
        robot_names=names,
    )
    if np.isfinite(team.stamps).all():
        graph = replace(graph, stamps=team.stamps)
    outliers = np.isin(ids[used], false)
    cost = graph.with_edges(~outliers).cost(poses)
    return Solution(
        graph=graph,
        partition=Partition(owners, names),
        solver="live robots",
        poses=poses,
        start=poses,
        rejected=outliers,
        cost=cost,
        costs=np.array([cost]),
        bytes_by_robot=np.zeros(len(names), np.int64),
        parameters=None,
        seconds=0.0,
        status=Status.CONVERGED if settled else Status.INTERRUPTED,
        warnings=(_WARNING,),
    )
