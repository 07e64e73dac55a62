"""Join the records of one or several files into a graph."""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.kinds import POSE, Kind
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.graph.names import key_name
from deepcord.io.collected import under_one_model
from deepcord.io.keys import are_symbols, robots_of
from deepcord.io.nodes import anchored, joined, with_estimate, with_times, with_truth
from deepcord.io.records import Records
from deepcord.io.repeats import Repeats

Matrix = NDArray[np.float64]
Keys = NDArray[np.uint64]

# Copies of an edge agree this well.
_PRINTING_ERROR = 1e-7
# Two that agree only to six digits may be two measurements.
_NEARLY_EQUAL = 1e-5


def merge(files: Sequence[Records], ignore_priors: bool = False, full: bool = False) -> FactorGraph:
    """One graph. An edge that several files hold counts once, and repeats within a file count.

    It is under the full model if any file has information matrices, or if that is asked for.
    """
    group = files[0].group
    for file in files:
        if file.group is not group:
            raise InputError(
                f"{file.path} holds {file.group.name}, but {files[0].path} holds {group.name}. "
                "Solve them separately."
            )
    _refuse_reused_ids(files)
    kept, near_copies = _first_copies(files)
    ends = np.concatenate([file.ends for file in files])
    if ignore_priors:
        kept &= torch.from_numpy(ends[:, 0] != ends[:, 1])
    ends = ends[kept.numpy()]
    if not len(ends):
        names = ", ".join(dict.fromkeys(str(file.path) for file in files))
        unused = "".join(f" {warning}" for file in files for warning in file.warnings)
        raise InputError(
            f"{names}: there are no edges between poses, so nothing can be solved.{unused}"
        )
    warnings = list(dict.fromkeys(warning for file in files for warning in file.warnings))
    if near_copies:
        warnings.append(
            f"{near_copies} edges nearly equal an edge of another file, and both count. "
            "If they are one measurement, remove a copy."
        )
    factors = under_one_model([file.factors for file in files]).select(kept)
    vertices = joined(group, [file.vertices for file in files])
    points = joined(group, [file.points for file in files])
    keys, point_keys = _poses_and_points(ends, factors, vertices.keys, points.keys)
    if isolated := len(keys) + len(point_keys) - len(np.unique(ends)):
        warnings.append(f"{isolated} vertices have no edge to another pose.")
    fixed = [] if ignore_priors else [key for file in files for key in file.fixed]
    guessed = any(file.guessed_noise for file in files)
    graph = anchored(keys, point_keys, ends, factors)
    graph = replace(graph, guessed_noise=guessed, warnings=tuple(warnings))
    if factors.information is not None:
        graph = graph.with_information(factors.information)
    elif full:
        graph = under_full_model(graph)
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


def _poses_and_points(ends: Keys, factors: Factors, poses: Keys, points: Keys) -> tuple[Keys, Keys]:
    """A node is a pose if it has such a vertex, measures anything, or has its rotation measured."""
    oriented = np.array([kind.reads_rotation for kind in factors.known_kinds])
    targets = ends[oriented[factors.kind_indices.numpy()], 1]
    poses = np.unique(np.concatenate([poses, ends[ends[:, 0] != ends[:, 1], 0], targets]))
    if len(both := np.intersect1d(poses, points)):
        name = key_name(int(both[0]))
        raise InputError(f"node {name} is both a pose and a landmark. Give each its own id.")
    if not len(poses):
        raise InputError("the graph has landmarks, and no pose. Add the poses that see them.")
    return poses, np.setdiff1d(np.union1d(ends, points), poses)


def _first_copies(files: Sequence[Records]) -> tuple[Tensor, int]:
    """A mask of the edges that no earlier file holds, and how many of them it nearly holds."""
    if len(files) == 1:
        return torch.ones(len(files[0].ends), dtype=torch.bool), 0
    earlier, near_copies = Repeats(files[0].group), 0
    kept: list[bool] = []
    for file in files:
        # An edge that one file repeats counts twice, so each earlier one has one copy in it.
        start, matched = len(kept), set[int]()
        measurements = file.factors.measurements.numpy()
        for kind, (u, v), measured in zip(
            _kinds(file), file.ends.tolist(), measurements, strict=True
        ):
            twins, near = (
                [
                    x
                    for x in earlier.of(kind, (u, v), measured, None, error, error)
                    if x < start and x not in matched
                ]
                for error in (_PRINTING_ERROR, _NEARLY_EQUAL)
            )
            matched.update(twins[:1])
            if not twins:
                near_copies += bool(near)
                earlier.add(kind, (u, v), measured, None, len(kept))
            kept.append(not twins)
    return torch.tensor(kept, dtype=torch.bool), near_copies


def _kinds(file: Records) -> list[Kind]:
    return [file.factors.known_kinds[index] for index in file.factors.kind_indices.tolist()]


def _robots_by_file(
    files: Sequence[Records], keys: NDArray[np.uint64]
) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """With plain ids, a node belongs to the file that mentions it most, its vertex included."""
    mentions = np.zeros((len(files), len(keys)), dtype=np.int64)
    for row, file in zip(mentions, files, strict=True):
        named = np.concatenate([file.ends.ravel(), joined(file.group, [file.vertices]).keys])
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
    steps: dict[int, tuple[Path, Matrix]] = {}
    for file in files:
        successive = file.ends[:, 1] == file.ends[:, 0] + np.uint64(1)
        successive &= file.factors.of_kind(POSE).numpy()
        moves = file.factors.measurements.numpy()[successive]
        for key, move in zip(file.ends[successive, 0].tolist(), moves, strict=True):
            other, other_move = steps.setdefault(key, (file.path, move))
            if other != file.path and not np.allclose(
                other_move, move, _NEARLY_EQUAL, _NEARLY_EQUAL
            ):
                raise InputError(
                    f"{other} and {file.path} give different steps from node {key_name(key)} to "
                    f"{key_name(key + 1)}, so their robots seem to reuse ids. Give each robot its "
                    "own ids, load separate runs one at a time, or join the files if they do share "
                    "nodes."
                )
