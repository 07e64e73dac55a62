"""Join the records of one or several files into a graph."""

from collections import ChainMap, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.information import isotropic
from deepcord.costs.kinds import POSE, RANGE, Kind
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.information import isotropic_information, swap_blocks
from deepcord.io.keys import are_symbols, robots_of
from deepcord.io.nodes import anchored, joined, with_estimate, with_times, with_truth
from deepcord.io.records import NeedsFullModelError, Records

Matrix = NDArray[np.float64]
Keys = NDArray[np.uint64]

# Copies of an edge agree this well. Two that agree only to six digits may be two measurements.
_PRINTING_ERROR, _NEARLY_EQUAL = 1e-7, 1e-5


def merge(files: Sequence[Records], ignore_priors: bool = False, full: bool = False) -> FactorGraph:
    """One graph. An edge that several files hold counts once, and repeats within a file count."""
    group = files[0].group
    for file in files:
        if file.group is not group:
            raise InputError(
                f"{file.path} holds {file.group.name}, but {files[0].path} holds {group.name}. "
                "Solve them separately."
            )
    _refuse_reused_ids(files)
    kept, near_copies = _first_copies(files)
    ends = np.concatenate([file.edges for file in files])
    if ignore_priors:
        kept &= torch.from_numpy(ends[:, 0] != ends[:, 1])
    ends = ends[kept.numpy()]
    if not len(ends):
        names = ", ".join(dict.fromkeys(str(file.path) for file in files))
        unused = "".join(f" {warning}" for file in files for warning in file.warnings)
        error = NeedsFullModelError if any(file.skips_factors for file in files) else InputError
        raise error(f"{names}: there are no edges between poses, so nothing can be solved.{unused}")
    warnings = list(dict.fromkeys(warning for file in files for warning in file.warnings))
    if near_copies:
        warnings.append(
            f"{near_copies} edges nearly equal an edge of another file, and both count. "
            "If they are one measurement, remove a copy."
        )
    factors = Factors.joined([_factors(file, full) for file in files]).select(kept)
    vertices = joined(group, [file.vertices for file in files])
    points = joined(group, [file.points for file in files])
    keys, point_keys = _poses_and_points(ends, factors, vertices.keys, points.keys)
    if isolated := len(keys) + len(point_keys) - len(np.unique(ends)):
        warnings.append(f"{isolated} vertices have no edge to another pose.")
    fixed = [] if ignore_priors else [key for file in files for key in file.fixed]
    graph = anchored(keys, point_keys, ends, factors)
    information = None if factors.information is not None else _information(files, kept)
    graph = replace(graph, information=information, warnings=tuple(warnings))
    if factors.information is not None:
        graph = graph.with_information(factors.information)
    graph = with_estimate(graph, joined(group, [vertices, points]), fixed)
    graph = with_truth(graph, joined(group, [file.truth for file in files]))
    graph = with_times(graph, ChainMap(*(file.nanoseconds for file in files)))
    if are_symbols(keys):
        owners, robot_names = robots_of(keys, ChainMap(*(file.robot_names for file in files)))
    else:
        owners, robot_names = _robots_by_file(files, keys)
    # A lone letter, such as GTSAM's x, names a kind of variable and leaves the team open.
    if len(robot_names) == 1:
        return graph
    return replace(graph, robots=graph.with_anchors(owners), robot_names=robot_names)


def _factors(file: Records, full: bool) -> Factors:
    """The file's factors under the model, with edges that mean nothing yet."""
    if file.full is not None:
        return file.full
    edges = torch.zeros(len(file.edges), 2, dtype=torch.int64)
    factors = Factors(file.group, edges, file.measurements, file.weights)
    if not full:
        return factors
    if file.information is None:
        return replace(factors, information=isotropic(file.group, file.weights))
    return replace(factors, information=swap_blocks(file.group, file.information))


def _poses_and_points(ends: Keys, factors: Factors, poses: Keys, points: Keys) -> tuple[Keys, Keys]:
    """A node is a pose if it has such a vertex, measures anything, or has its rotation measured."""
    oriented = np.array([kind.reads_rotation for kind in factors.known_kinds])
    targets = ends[oriented[factors.kind_indices.numpy()], 1]
    poses = np.unique(np.concatenate([poses, ends[ends[:, 0] != ends[:, 1], 0], targets]))
    if len(both := np.intersect1d(poses, points)):
        raise InputError(f"node {both[0]} is both a pose and a landmark. Give each its own id.")
    if not len(poses):
        raise InputError("the graph has landmarks, and no pose. Add the poses that see them.")
    return poses, np.setdiff1d(np.union1d(ends, points), poses)


def _first_copies(files: Sequence[Records]) -> tuple[Tensor, int]:
    """A mask of the edges that no earlier file holds, and how many of them it nearly holds."""
    if len(files) == 1:
        return torch.ones(len(files[0].edges), dtype=torch.bool), 0
    earlier: defaultdict[tuple[Kind, int, int], list[Matrix]] = defaultdict(list)
    kept, near_copies = [], 0
    for file in files:
        unmatched = {pair: list(measurements) for pair, measurements in earlier.items()}
        inverses = file.group.inverse(file.measurements).numpy()
        for kind, (u, v), measurement, inverse in zip(
            _kinds(file), file.edges.tolist(), file.measurements.numpy(), inverses, strict=True
        ):
            # The other robot may have written the same measurement from its own side.
            mirrored = measurement if kind is RANGE else inverse
            if (
                kind in (POSE, RANGE)
                and not unmatched.get((kind, u, v))
                and any(_same(mirrored, z) for z in unmatched.get((kind, v, u), []))
            ):
                u, v, measurement = v, u, mirrored
            candidates = unmatched.get((kind, u, v), [])
            twins = [k for k, other in enumerate(candidates) if _same(measurement, other)]
            kept.append(not twins)
            if twins:
                del candidates[twins[0]]
            else:
                near_copies += any(_same(measurement, z, _NEARLY_EQUAL) for z in candidates)
                earlier[kind, u, v].append(measurement)
    return torch.tensor(kept, dtype=torch.bool), near_copies


def _kinds(file: Records) -> list[Kind]:
    if file.full is None:
        return [POSE] * len(file.edges)
    return [file.full.known_kinds[index] for index in file.full.kind_indices.tolist()]


def _same(first: Matrix, second: Matrix, error: float = _PRINTING_ERROR) -> bool:
    return np.allclose(first, second, rtol=error, atol=error)


def _information(files: Sequence[Records], kept: Tensor) -> Tensor | None:
    if all(file.information is None for file in files):
        return None
    matrices = [
        isotropic_information(file.group, file.weights)
        if file.information is None
        else file.information
        for file in files
    ]
    return torch.cat(matrices)[kept]


def _robots_by_file(
    files: Sequence[Records], keys: NDArray[np.uint64]
) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """With plain ids, a node belongs to the file that mentions it most, its vertex included."""
    mentions = np.zeros((len(files), len(keys)), dtype=np.int64)
    for row, file in zip(mentions, files, strict=True):
        named = np.concatenate([file.edges.ravel(), joined(file.group, [file.vertices]).keys])
        np.add.at(row, np.searchsorted(keys, named[np.isin(named, keys)]), 1)
    used, owners = np.unique(mentions.argmax(axis=0), return_inverse=True)
    stems = [
        files[index].robot or Path(files[index].path.name.removesuffix(".gz")).stem
        for index in used
    ]
    distinct = len(set(stems)) == len(stems)
    return owners, tuple(stems if distinct else map(str, used))


def _refuse_reused_ids(files: Sequence[Records]) -> None:
    """Robots that each count from zero would be fused into one trajectory without a sign."""
    if len(files) == 1:
        return
    steps: dict[int, tuple[Records, int]] = {}
    for file in files:
        successive = file.edges[:, 1] == file.edges[:, 0] + np.uint64(1)
        successive &= file.full is None or file.full.of_kind(POSE).numpy()
        for row in np.flatnonzero(successive).tolist():
            key = int(file.edges[row, 0])
            other, other_row = steps.setdefault(key, (file, row))
            if other.path != file.path and not _same(
                other.measurements[other_row].numpy(), file.measurements[row].numpy(), _NEARLY_EQUAL
            ):
                raise InputError(
                    f"{other.path} and {file.path} give different steps from node {key} to "
                    f"{key + 1}, so their robots seem to reuse ids. Give each robot its own ids, "
                    "load separate runs one at a time, or join the files if they do share nodes."
                )
