"""Fuse a folder of submaps: fit, solve, and make one cloud."""

import math
from collections.abc import Iterator, Sequence
from colorsys import hsv_to_rgb
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.dense.cloud import REACH, VoxelGrid, on_surfaces
from deepcord.dense.copies import Copy, misplaced, solved
from deepcord.dense.fit import Array, depths, moved
from deepcord.dense.layout import laid_out
from deepcord.dense.ties import Show, ties_of
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.starts import tree_start
from deepcord.groups import SL4, Group, Sim3, group_named
from deepcord.io.results_folder import MAP_FILE
from deepcord.io.submaps import SubmapFile, list_submaps, read_submap
from deepcord.report.scene import POINT_LIMIT, Cloud
from deepcord.solution import Attachments, Solution

# The default voxel, and the least one, as shares of a submap's median distance from its centre.
_VOXEL, _LEAST_VOXEL = 1 / 50, 1e-5
# In SL(4), information loses its digits with the fourth power of so many radii from the origin.
_FAR = 10.0
_GOLDEN = 0.618034


@dataclass(frozen=True, eq=False, repr=False)
class Fused:
    """Where each submap lies in the map. The points stay on disk until `cloud` or `save`.

    Attributes:
        solution: of the graph whose poses are the submaps, and whose robots are the sessions.
        voxel: the size to which the cloud is thinned, in the units of the first submap.
    """

    solution: Solution
    voxel: float
    _files: Sequence[SubmapFile]
    _centres: Array
    _shifts: Array
    _misplaced: set[Copy]
    _show: Show

    @property
    def transforms(self) -> dict[str, Array]:
        """By a submap's name, the 4 by 4 homography from it to the map."""
        names = (file.name for file in self._files)
        return dict(zip(names, self.solution.poses.numpy() @ self._shifts, strict=True))

    @property
    def parts(self) -> list[list[str]]:
        """The names of the submaps in each part of the map. Nothing ties two parts together."""
        labels, names = self.solution.accepted.components(), np.array([*self.transforms])
        return [names[labels == label].tolist() for label in dict.fromkeys(labels.tolist())]

    @property
    def rejected(self) -> list[tuple[str, str]]:
        """The pairs of submaps whose fit the rest of the graph contradicts."""
        return [(self._files[u].name, self._files[v].name) for u, v in _rejected(self.solution)]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.solution.warnings

    def cloud(self) -> tuple[Array, NDArray[np.uint8]]:
        """The map's [n, 3] points and colours."""
        points, colors = zip(*self._gathered()[0].tiles(), strict=True)
        return np.concatenate(points), np.concatenate(colors)

    def save(self, folder: str | PathLike[str]) -> dict[str, Any]:
        """Write `map.ply` beside the files of `Solution.save`, and return the summary."""
        grid, preview = self._gathered()
        summary = {
            "submaps": [*self.transforms],
            "parts": self.parts,
            "voxel": self.voxel,
            "points": len(grid),
        }
        lost = (
            f"{grid.beyond:,} points are left out of the map, since they lie beyond infinity or "
            f"over {REACH:,} voxels away."
        )
        warned = replace(self.solution, warnings=self.warnings + (lost,) * bool(grid.beyond))
        return warned.save(folder, Attachments(summary, {MAP_FILE: grid.ply()}, preview))

    def _gathered(self) -> tuple[VoxelGrid, Cloud]:
        poses, samples = np.array([*self.transforms.values()]), []
        grid = VoxelGrid(self.voxel, moved(poses[0], self._centres[:1])[0])
        quota, random = -(-POINT_LIMIT // len(poses)), np.random.default_rng(0)
        for node, file in enumerate(self._files):
            self._show(node, len(poses), f"mapping {file.name}")
            side = depths(poses[node], self._centres[node])
            for points, colors, weights in self._surfaces(node, poses[node] / side):
                near = depths(poses[node], points) / side > 0
                grid.add(
                    np.where(near[:, None], moved(poses[node], points), np.nan), colors, weights
                )
                count = min(len(points), -(-quota // len(file.frames)))
                rows = random.choice(len(points), count, replace=False)
                shown = moved(self._shifts[node], points[rows])
                samples.append((np.full(count, node), shown, colors[rows]))
            grid.flush()
        return grid, Cloud(*map(np.concatenate, zip(*samples, strict=True)))

    def _surfaces(self, node: int, pose: Array) -> Iterator[tuple[NDArray[Any], ...]]:
        """The points, colours and weights of each frame. Without colours, a session has its own."""
        submap = read_submap(self._files[node].path)
        hue = self.solution.partition.owners[node] * _GOLDEN + 0.6
        plain = np.array(hsv_to_rgb(hue % 1, 0.7, 220), np.uint8)
        colors = (
            np.broadcast_to(plain, submap.points.shape) if submap.colors is None else submap.colors
        )
        slack, most = 2 * self.voxel / _scale(pose), submap.confidence.max()
        frames = zip(submap.frames, submap.points, colors, submap.confidence, strict=True)
        for image, points, paint, weights in frames:
            seen = (weights > 0) & ((node, image) not in self._misplaced)
            kept = on_surfaces(points, seen, slack)
            yield points[kept], paint[kept], (weights[kept] / most).clip(min=1e-6)

    def __repr__(self) -> str:
        return f"Fused({len(self._files)} submaps in {len(self.parts)} part(s), {self.solution})"


def fuse(
    submaps: str | PathLike[str],
    group: Group | str = "SL4",
    *,
    voxel: float | None = None,
    show: Show = lambda done, total, caption: None,
    **options: Any,
) -> Fused:
    """Place the submaps of a folder in one map. Other keywords are those of `solve`.

    Args:
        submaps: a folder with one folder of `.npz` files for each session.
        group: "SL4", or "Sim3" for calibrated cameras.
        voxel: the size to which the cloud is thinned. By default a fiftieth of a submap's radius.
        show: called for each submap with how many are done, their number, and a caption.

    Raises:
        InputError: a file or an option is unusable, or a submap cannot be placed.
    """
    group = group_named(group) if isinstance(group, str) else group
    if group not in (SL4, Sim3):
        raise InputError(f"submaps are fused over SL4 or Sim3, not {group}.")
    if voxel is not None and not (isinstance(voxel, Real) and 0 < voxel < math.inf):
        raise InputError(f"voxel must be a finite size above 0, not {voxel!r}.")
    if options.get("ground_truth") is not None:
        raise InputError("submaps have no trajectory to compare. Leave out the ground truth.")
    files = list_submaps(folder := Path(submaps).absolute())
    ties = ties_of(files, group, show)
    solution, false = solved(replace(ties.graph, inputs=(folder.name,)), ties.edges, options)

    far = (np.linalg.norm(ties.units[:, :3, 3], axis=1) > _FAR) & (group is SL4)
    centres, shifts = np.linalg.inv(ties.units)[:, :3, 3], np.tile(np.eye(4), (len(files), 1, 1))
    shifts[far, :3, 3] = -centres[far]
    parts, units = (
        solution.accepted.components(),
        torch.from_numpy(ties.units @ np.linalg.inv(shifts)),
    )
    steps = ties.graph.with_edges(~ties.graph.factors.marked_doubtful.numpy())
    placed, any_moved = laid_out(solution.poses.numpy(), ties.outlines, parts, ties.units)
    start = laid_out(solution.start.numpy(), ties.outlines, parts, ties.units)[0]
    chains = laid_out(tree_start(steps).numpy(), ties.outlines, steps.components(), ties.units)[0]
    radius = float(np.median([_scale(each / each[3, 3]) for each in placed]))
    if voxel is not None and voxel < _LEAST_VOXEL * radius:
        raise InputError(f"a voxel of {voxel:g} is too fine for submaps of radius {radius:.3g}.")
    poses = [group.renormalize(torch.from_numpy(each) @ units) for each in (placed, start, chains)]
    solution = replace(
        solution,
        graph=replace(_between_submaps(solution.graph, units), poses=poses[2]),
        stated=solution.stated and _between_submaps(solution.stated, units),
        poses=poses[0],
        start=poses[1],
        warnings=(*solution.warnings, *_warnings(files, solution, any_moved, far)),
    )
    voxel = voxel or float(f"{_VOXEL * radius:.2g}")
    return Fused(solution, voxel, files, centres, shifts, misplaced(files, ties.edges, false), show)


def _rejected(solution: Solution) -> list[list[int]]:
    mask = solution.rejected
    return [] if mask is None else solution.graph.factors.edges.numpy()[mask].tolist()


def _scale(pose: Array) -> float:
    """How much it enlarges things where its homogeneous coordinate is 1."""
    return float(np.cbrt(abs(np.linalg.det(pose))))


def _between_submaps(graph: FactorGraph, units: Tensor) -> FactorGraph:
    """The same cost, for nodes in the submaps' own coordinates and not in their unit frames."""
    group, (first, second) = graph.group, graph.factors.ends(units)
    measured = group.renormalize(torch.linalg.solve(first, graph.factors.measurements @ second))
    adjoints, information = group.adjoint(second), graph.factors.information
    assert information is not None
    remeasured = replace(graph, factors=replace(graph.factors, measurements=measured))
    return remeasured.with_information(adjoints.mT @ information @ adjoints)


def _warnings(
    files: Sequence[SubmapFile], solution: Solution, moved: bool, far: NDArray[np.bool_]
) -> Iterator[str]:
    for first, second in _rejected(solution):
        yield (
            f"the fit between {files[first].path} and {files[second].path} contradicts the others, "
            "so it is rejected as a false loop."
        )
    parts = solution.accepted.components()
    if file := next((each for each in files if each.unread), None):
        yield f"arrays such as {file.unread[0]} in {file.path} mean nothing here, and are not used."
    if len(firsts := np.sort(np.unique(parts, return_index=True)[1])) > 1:
        yield (
            f"no fit joins the parts that begin at {', '.join(files[x].name for x in firsts)}, so "
            "they stay apart, side by side in the map."
        )
    if far.any():
        yield (
            f"submaps such as {files[int(far.argmax())].path} lie far from their origins, so the "
            "saved graph has the poses of their centres. That does not affect the map."
        )
    if moved:
        yield (
            "the first submap's frame would stretch the far ones towards infinity, so the map has "
            "the plane at infinity that suits all of them best."
        )
