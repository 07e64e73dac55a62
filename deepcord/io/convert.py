"""Write a graph in another format, and say what that format cannot hold."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.costs.information import isotropic
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.models import stated_information, under_chordal_model
from deepcord.graph.starts import tree_start
from deepcord.groups import SE2, SE3
from deepcord.io.atomic import write_files
from deepcord.io.dpgo import dpgo_lines
from deepcord.io.g2o_factors import OWN_TAGS
from deepcord.io.g2o_tags import TAGS, TORO_TAGS
from deepcord.io.g2o_writer import factor_tags, g2o_lines, writable
from deepcord.io.jrl_writer import jrl_text
from deepcord.io.keys import INDEX_BITS, are_symbols, indices_of, numbered_keys, robots_of
from deepcord.io.narrowing import within_format
from deepcord.io.plain_ids import id_style, table_path, with_plain_ids
from deepcord.io.pyfg import pyfg_lines

Contents = dict[Path, Iterable[str]]

_LETTERS = len(ascii_uppercase)
# L is for landmarks.
_PYFG_LETTERS = ascii_uppercase.replace("L", "")
_WITH_ANY_IDS = ("g2o", "toro")
_TORO_NOISE = {
    SE2: "information, as TORO has it. GTSAM reads it as a covariance, so give GTSAM g2o",
    SE3: "translation first, as TORO has it. GTSAM reads rotation first, so give GTSAM g2o",
}


def write_as(path: Path, graph: FactorGraph, form: str, plain_ids: bool = False) -> list[str]:
    """Write `graph` as "g2o", "toro", "jrl", "pyfg" or "dpgo", and return what was lost.

    For dpgo, a path that does not end in .csv is a folder, with a file for each robot. With
    `plain_ids`, the nodes count from 0, and a table beside the file has their ids and robots.
    """
    table: Contents = {}
    if plain_ids:
        if form not in _WITH_ANY_IDS:
            raise InputError(f"{form} has ids of its own. Leave out --plain-ids, or write g2o.")
        graph, table[table_path(path)] = with_plain_ids(graph)
    if form != "g2o" and graph.group not in (SE2, SE3):
        raise InputError(f"{form} cannot hold {graph.group.name}. Write g2o instead.")
    writers = {"g2o": _g2o, "toro": _toro, "jrl": _jrl, "pyfg": _pyfg, "dpgo": _dpgo}
    narrowed, dropped = within_format(graph, form)
    contents, lost = writers[form](path, narrowed)
    as_truth = form == "pyfg" and graph.ground_truth is None
    held = {
        "priors": (narrowed.anchor_count > 0, ("g2o", "jrl", "pyfg")),
        "FIX lines": ((graph.fixed & ~graph.anchors).any(), ("g2o",)),
        "vertices": (graph.poses is not None and not as_truth, ("g2o", "toro", "jrl")),
        "ground truth": (graph.ground_truth is not None, ("jrl", "pyfg")),
        "which factors are doubtful": (graph.factors.marked_doubtful.any(), ("g2o", "toro", "jrl")),
        "timestamps": (graph.stamps is not None, ("jrl", "pyfg")),
    }
    write_files(contents | table)
    return (
        [name for name, (has, forms) in held.items() if has and form not in forms] + dropped + lost
    )


def remarks(graph: FactorGraph, form: str, plain_ids: bool) -> dict[str, str]:
    """By topic, what other tools will make of the file that `write_as` has written."""
    said = {}
    if form in _WITH_ANY_IDS:
        said["ids"] = "plain" if plain_ids else id_style(graph)
        if said["ids"] != "plain":
            said["ids"] += ", which GTSAM reads and g2o does not. For g2o, add --plain-ids"
    if form == "toro":
        said["noise"] = _TORO_NOISE[graph.group]
    elif form == "g2o" and (own := _own_tags(graph)):
        said["tags"] = f"only DeepCORD reads {', '.join(own)}"
    return said


def _own_tags(graph: FactorGraph) -> list[str]:
    tags = TAGS[graph.group]
    known = graph.subgraph(np.ones(graph.node_count, dtype=bool), writable(graph).numpy())
    return [
        tag for tag in dict.fromkeys(factor_tags(known, tags)) if tags.matrix or tag in OWN_TAGS
    ]


def _g2o(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    lost = _lost_robots(graph, graph.keys[: graph.pose_count])
    return {path: g2o_lines(graph, graph.poses, TAGS[graph.group])}, lost


def _toro(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    bare = _without_priors(graph)
    note = f"# The noise is {_TORO_NOISE[bare.group]}."
    lines = chain(g2o_lines(bare, bare.poses, TORO_TAGS[bare.group]), [note])
    return {path: lines}, _lost_robots(bare, bare.keys)


def _jrl(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    keys, lost = graph.keys[: graph.pose_count], []
    if not are_symbols(keys) or (keys >> np.uint64(INDEX_BITS) & np.uint64(255)).any():
        if len(graph.robot_names) > _LETTERS:
            raise InputError(f"JRL names robots by letter, so {_LETTERS} at most fit. Write g2o.")
        keys = numbered_keys(*_numbered(graph))
        lost.append("the ids, which become a letter for the robot and a count from 0")
    points = graph.landmark_keys
    if np.isin(points, keys).any() or not are_symbols(points):
        points = np.uint64(ord("L") << 56) + np.arange(len(points), dtype=np.uint64)
        lost.append("the landmarks' ids, which become L and a count from 0")
    return {
        path: [jrl_text(graph, np.concatenate([keys, points]), path.stem)]
    }, lost + _lost_robots(graph, keys)


def _pyfg(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    robots, indices = _numbered(graph)
    if robots.max() >= len(_PYFG_LETTERS):
        raise InputError(f"PyFG names robots by letter, so {len(_PYFG_LETTERS)} fit. Write g2o.")
    keys, lost = graph.keys[: graph.variable_count], []
    letters = [chr(key >> 56) for key in keys.tolist()]
    numbers = indices_of(keys).tolist()
    fitting = all(
        (letter == "L") == point for letter, point in zip(letters, graph.points, strict=False)
    )
    if not (
        fitting
        and all(map(str.isupper, letters))
        and not (keys >> np.uint64(INDEX_BITS) & np.uint64(255)).any()
    ):
        letters = [_PYFG_LETTERS[robot] for robot in robots] + ["L"] * graph.landmark_count
        numbers = [*indices.tolist(), *range(graph.landmark_count)]
        lost.append("the ids, which become a capital letter and a count from 0")
    poses = graph.ground_truth
    if poses is None or poses.isnan().any():
        poses = tree_start(graph) if graph.poses is None else graph.poses
        lost.append("that the vertices are an estimate, since PyFG's stand for the ground truth")
    names = [f"{letter}{number}" for letter, number in zip(letters, numbers, strict=True)]
    return {path: pyfg_lines(graph, names, poses)}, lost


def _dpgo(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    graph, lost = under_chordal_model(_without_priors(graph)), []
    robots, indices = _numbered(graph)
    if not np.array_equal(numbered_keys(robots, indices), graph.keys):
        lost.append("the ids, which become a number for the robot and a count from 0")
    if any(name != str(number) for number, name in enumerate(graph.robot_names)):
        lost.append("the robots' names, which become numbers")
    remaining = isotropic(graph.group, graph.factors.weights)
    if not torch.allclose(stated_information(graph), remaining, rtol=1e-12, atol=0):
        lost.append("the information matrices, of which only kappa and tau remain")
    if graph.group is SE2:
        lost.append("the group, since SE2 becomes SE3 in the plane z = 0")
    owners = robots[graph.factors.edges.numpy()]
    if path.name.lower().removesuffix(".gz").endswith(".csv"):
        masks = {path: np.ones(graph.edge_count, dtype=bool)}
    else:
        if any(path.glob("robot*/measurements.csv")):
            raise InputError(f"{path} already holds a team's files. Choose an empty folder.")
        folders = {robot: path / f"robot{robot}" for robot in np.unique(owners)}
        masks = {folders[r] / "measurements.csv": (owners == r).any(1) for r in folders}
    return {file: dpgo_lines(graph, robots, indices, mask) for file, mask in masks.items()}, lost


def _without_priors(graph: FactorGraph) -> FactorGraph:
    if graph.priors.all():
        raise InputError("the graph has only priors, which this format lacks. Write g2o or JRL.")
    return graph.subgraph(~graph.anchors)


def _numbered(graph: FactorGraph) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each pose's robot, and its rank among that robot's poses."""
    robots = Partition.of(graph).owners[: graph.pose_count]
    order = np.argsort(robots, kind="stable")
    indices = np.empty_like(robots)
    indices[order] = np.arange(len(robots)) - np.searchsorted(robots[order], robots[order])
    return robots, indices


def _lost_robots(graph: FactorGraph, keys: NDArray[np.uint64]) -> list[str]:
    """What one file with these keys forgets about the team."""
    if graph.robots is None:
        return []
    if not are_symbols(keys):
        return ["which robot owns each pose, since the ids are plain"]
    names = robots_of(keys, {})[1]
    return [] if names == graph.robot_names else ["the robots' names, which become letters"]
