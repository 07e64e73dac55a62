"""The files in which one robot leaves its result."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.deployment.share import Share
from deepcord.io.atomic import write_files
from deepcord.io.tum import tum_lines

RESULT_VERSION = 1


def result_path(folder: Path, share: Share) -> Path:
    return folder / f"{share.stem}.json"


def write_result(
    folder: Path,
    share: Share,
    poses: Tensor,
    summary: Mapping[str, Any],
    history: Sequence[Sequence[float]],
) -> None:
    """`poses` [n, size, size] are the robot's own, without landmarks and anchors."""
    graph = share.graph
    nodes = np.flatnonzero((share.partition.owners == share.robot) & ~graph.anchors & ~graph.points)
    everything = graph.group.identity(graph.node_count)
    everything[torch.from_numpy(nodes)] = poses
    estimate = {"keys": graph.keys[nodes].tolist(), "poses": poses.tolist()}
    write_files(
        {
            folder / f"{share.stem}.tum": tum_lines(graph, everything, nodes),
            result_path(folder, share): [json.dumps({**summary, "history": history, **estimate})],
        }
    )
