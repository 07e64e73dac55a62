"""DeepCORD as the back end of VGGT-SLAM 1 and 2, whose `PoseGraph` has these calls."""

from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from deepcord.api import solve
from deepcord.dense.fit import Array, moved
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, checks
from deepcord.groups import SL4
from deepcord.io.atomic import encoded_lines, write_bytes
from deepcord.io.builder import GraphBuilder
from deepcord.io.g2o_writer import g2o_lines
from deepcord.io.submaps import check_no_submaps, submap_bytes
from deepcord.solution import Solution

_DEVIATION, _ANCHOR_DEVIATION = 0.05, 1e-6
_GRAPH_FILE = "graph.g2o"


class Homography(np.ndarray[Any, Any]):
    """The 4 by 4 array that version 2 expects, with the method that version 1 calls."""

    def matrix(self) -> Array:
        return np.array(self)


class PoseGraph:
    """Homographies from each node to the world. The keywords are those of `solve`.

    As in GTSAM, every factor is trusted, unless `robust=True`. A noise is 15 deviations, or one
    of GTSAM's Gaussian models.

    Attributes:
        solution: that of the last `optimize`.
    """

    def __init__(self, **options: Any) -> None:
        self.relative_noise = self.inner_submap_noise = np.full(SL4.dof, _DEVIATION)
        self.intra_submap_noise = np.full(SL4.dof, _DEVIATION)
        self.anchor_noise = np.full(SL4.dof, _ANCHOR_DEVIATION)
        self.solution: Solution | None = None
        self._options = {"robust": False, **options}
        self._builder, self._loops, self._edges = GraphBuilder(SL4), 0, 0
        self._values: dict[int, Array] = {}

    def add_homography(self, key: int, global_h: ArrayLike) -> None:
        """A node with its first estimate. A node that exists stays as it is."""
        if key not in self._values:
            value = checks.elements(SL4, np.array([global_h]), 1, f"homography {key}")[0].numpy()
            self._builder.add_pose(key, value)
            self._values[int(key)] = _signed_like(value, np.asarray(global_h))

    def add_between_factor(self, key1: int, key2: int, relative_h: ArrayLike, noise: Any) -> None:
        """`relative_h` is H1^-1 H2, at any scale."""
        self._builder.add_between(
            self._known(key1), self._known(key2), relative_h, _covariance(noise)
        )
        self._edges += 1

    def add_prior_factor(self, key: int, global_h: ArrayLike, noise: Any = None) -> None:
        noise = self.anchor_noise if noise is None else noise
        self._builder.add_prior(self._known(key), global_h, _covariance(noise))

    def get_homography(self, node_id: int) -> Homography:
        """The node's estimate, of determinant 1."""
        return self._values[self._known(node_id)].copy().view(Homography)

    def get_projection_matrix(self, node_id: int) -> Array:
        return np.linalg.inv(self._values[self._known(node_id)])

    def optimize(self, verbose: bool = False) -> None:
        if not self._edges:
            return
        self.solution = solution = solve(self.factor_graph(), **self._options)
        for key, pose in zip(solution.keys.tolist(), solution.poses.numpy(), strict=True):
            self._values[key] = _signed_like(pose, self._values[key])
        if verbose:
            print(solution)

    def increment_loop_closure(self) -> None:
        self._loops += 1

    def get_num_loops(self) -> int:
        return self._loops

    def factor_graph(self) -> FactorGraph:
        """The factors so far, with the current estimates."""
        graph = self._builder.build()
        values = np.array([self._values[key] for key in graph.keys[: graph.pose_count].tolist()])
        return replace(graph, poses=graph.node_poses(values))

    def save(self, folder: str | PathLike[str], graph_map: Any = None) -> None:
        """Write `graph.g2o` into a session's new folder, and the submaps of `solver.map` too."""
        check_no_submaps(folder := Path(folder))
        contents = {}
        if self._edges:
            graph = self.factor_graph()
            contents[folder / _GRAPH_FILE] = encoded_lines(g2o_lines(graph, graph.poses))
        for submap in () if graph_map is None else graph_map.get_submaps():
            # Version 2 has a submap of two images for each loop. Those must not part the others.
            prefix = "loop_" * getattr(submap, "is_lc_submap", False)
            contents[folder / f"{prefix}{int(submap.get_id()):06}.npz"] = _file_of(submap)
        write_bytes(contents)

    def _known(self, key: int) -> int:
        if key not in self._values:
            raise InputError(f"there is no node {key}. Give it to add_homography first.")
        return int(key)


def _signed_like(matrix: Array, other: NDArray[Any]) -> Array:
    """H and -H are one homography, but a caller divides by H's last entry, or takes a root."""
    return matrix if (matrix * other).sum() >= 0 else -matrix


def _covariance(noise: Any) -> Array:
    return noise.covariance() if hasattr(noise, "covariance") else np.square(noise, dtype=float)


def _file_of(submap: Any) -> Iterator[bytes]:
    points, confidence = np.asarray(submap.pointclouds), np.asarray(submap.conf)
    if hasattr(submap, "is_lc_submap"):
        # Version 2 keeps each frame's points in its camera, and its poses lead to the cameras.
        poses = submap.poses[0] @ np.linalg.inv(submap.poses)
        points = moved(poses, points.reshape(len(poses), -1, 3)).reshape(points.shape)
    # File names repeat between sessions, and version 1 keeps none for a loop's image.
    images = torch.as_tensor(submap.frames).cpu().float().numpy()
    ids = [sha256(image.tobytes()).hexdigest()[:20] for image in images]
    arrays = {
        "points": points.astype(np.float32),
        "frames": np.array(ids),
        "confidence": np.where(confidence >= submap.conf_threshold, confidence, 0),
        "colors": np.asarray(submap.colors),
    }
    # A camera that stands still can give one image twice.
    firsts = [*map(ids.index, dict.fromkeys(ids))]
    yield from submap_bytes({name: array[firsts] for name, array in arrays.items()})
