"""What a graph holds, and what may go wrong with it."""

from collections import Counter
from typing import Any

import numpy as np

from deepcord.costs.kinds import POSE
from deepcord.graph import FactorGraph, Partition
from deepcord.io.plain_ids import id_style

INFO_VERSION = 1
# Beyond this ratio, a weak edge's terms are lost in the rounding of a strong one's.
_WIDEST_WEIGHTS = 1e15


def describe(graph: FactorGraph) -> dict[str, Any]:
    """Plain values that JSON can hold. `edges` leaves the priors out."""
    bare, partition = graph.subgraph(~graph.anchors), Partition.of(graph)
    owners, ends = partition.owners[: graph.pose_count], bare.factors.edges.numpy()
    sides, of_poses = partition.owners[ends], bare.factors.of_kind(POSE).numpy()
    between = sides[:, 0] != sides[:, 1]
    odometry = ~between & of_poses & (abs(ends[:, 0] - ends[:, 1]) == 1)
    kinds = (graph.factors.known_kinds[index] for index in graph.factors.kind_indices.tolist())
    sizes = np.bincount(owners, minlength=len(partition))
    meetings = np.bincount(sides[between].ravel(), minlength=len(partition))
    steps = len(np.unique(ends[odometry].min(1)))
    weights = graph.factors.weights
    facts: dict[str, Any] = {
        "format_version": INFO_VERSION,
        "group": graph.group.name,
        "model": graph.model,
        "ids": id_style(graph),
        "poses": graph.pose_count,
        "landmarks": graph.landmark_count,
        "kinds": dict(Counter(kind.name for kind in kinds)),
        "edges": bare.edge_count,
        "odometry": int(odometry.sum()),
        "loop_closures": int((~between & of_poses & ~odometry).sum()),
        "inter_robot": int(between.sum()),
        "priors": int(graph.priors.sum()),
        "fixed": int(bare.fixed.sum()),
        "robots": len(partition),
        "by_robot": [
            {"name": name, "poses": int(size), "inter_robot": int(count)}
            for name, size, count in zip(partition.names, sizes, meetings, strict=True)
        ],
        "components": int(bare.components().max()) + 1,
        "repeated_edges": int(of_poses.sum()) - len(np.unique(np.sort(ends[of_poses]), axis=0)),
        "odometry_gaps": int((owners[1:] == owners[:-1]).sum()) - steps,
        "weight_range": [float(weights.min()), float(weights.max())],
        "has_vertices": graph.poses is not None,
        "has_ground_truth": graph.ground_truth is not None,
        "has_timestamps": graph.stamps is not None,
    }
    return {**facts, "warnings": [*graph.warnings, *_problems(facts)]}


def _problems(facts: dict[str, Any]) -> list[str]:
    problems = []
    if (parts := facts["components"]) > 1:
        problems.append(f"the graph has {parts} unconnected parts, which are solved separately.")
    alone = [robot["name"] for robot in facts["by_robot"] if not robot["inter_robot"]]
    if alone and facts["robots"] > 1:
        problems.append(f"these robots never met another: {', '.join(alone)}.")
    if (
        facts["edges"] == facts["poses"] + facts["landmarks"] - parts
        and facts["priors"] + facts["fixed"] <= 1
    ):
        problems.append("the graph has no loops, so all edges can be met and the best cost is 0.")
    if gaps := facts["odometry_gaps"]:
        problems.append(f"{gaps} pairs of consecutive poses have no edge between them.")
    if repeats := facts["repeated_edges"]:
        problems.append(f"{repeats} edges join the same poses as another edge, and all count.")
    least, most = facts["weight_range"]
    if most > _WIDEST_WEIGHTS * least:
        problems.append(f"weights from {least:.3g} to {most:.3g} strain double precision.")
    return problems
