"""Write a graph in another format, and say what that format cannot hold."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.groups import SE2, SE3
from deepcord.io.atomic import write_files
from deepcord.io.dpgo import dpgo_lines
from deepcord.io.g2o_tags import TAGS, TORO_TAGS
from deepcord.io.g2o_writer import g2o_lines
from deepcord.io.information import information_of, isotropic_information
from deepcord.io.jrl_writer import indefinite, jrl_text
from deepcord.io.keys import INDEX_BITS, are_symbols, numbered_keys, robots_of

Contents = dict[Path, Iterable[str]]

_LETTERS = 26


def write_as(path: Path, graph: FactorGraph, form: str) -> list[str]:
    """Write `graph` as "g2o", "toro", "jrl" or "dpgo", and return what was lost.

    For dpgo, a path that does not end in .csv is a folder, with a file for each robot.
    """
    if form != "g2o" and graph.group not in (SE2, SE3):
        raise InputError(f"{form} cannot hold {graph.group.name}. Write g2o instead.")
    writers = {"g2o": _g2o, "toro": _toro, "jrl": _jrl, "dpgo": _dpgo}
    contents, lost = writers[form](path, graph)
    held = {
        "priors": (graph.anchor_count > 0, ("g2o", "jrl")),
        "FIX lines": ((graph.fixed & ~graph.anchors).any(), ("g2o",)),
        "vertices": (graph.poses is not None, ("g2o", "toro", "jrl")),
        "ground truth": (graph.ground_truth is not None, ("jrl",)),
        "timestamps": (graph.stamps is not None, ("jrl",)),
    }
    write_files(contents)
    return [name for name, (has, forms) in held.items() if has and form not in forms] + lost


def _g2o(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    lost = _lost_robots(graph, graph.keys[: graph.pose_count])
    return {path: g2o_lines(graph, graph.poses, TAGS[graph.group])}, lost


def _toro(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    bare = _without_priors(graph)
    return {path: g2o_lines(bare, bare.poses, TORO_TAGS[bare.group])}, _lost_robots(bare, bare.keys)


def _jrl(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    keys, lost = graph.keys[: graph.pose_count], []
    if not are_symbols(keys) or (keys >> np.uint64(INDEX_BITS) & np.uint64(255)).any():
        if len(graph.robot_names) > _LETTERS:
            raise InputError(f"JRL names robots by letter, so {_LETTERS} at most fit. Write g2o.")
        keys = numbered_keys(*_numbered(graph))
        lost.append("the ids, which become a letter for the robot and a count from 0")
    if count := int(indefinite(graph).sum()):
        lost.append(f"the translation-rotation terms of {count} indefinite information matrices")
    return {path: [jrl_text(graph, keys, path.stem)]}, lost + _lost_robots(graph, keys)


def _dpgo(path: Path, graph: FactorGraph) -> tuple[Contents, list[str]]:
    graph, lost = _without_priors(graph), []
    robots, indices = _numbered(graph)
    if not np.array_equal(numbered_keys(robots, indices), graph.keys):
        lost.append("the ids, which become a number for the robot and a count from 0")
    if any(name != str(number) for number, name in enumerate(graph.robot_names)):
        lost.append("the robots' names, which become numbers")
    isotropic = isotropic_information(graph.group, graph.factors.weights)
    if not torch.allclose(information_of(graph), isotropic, rtol=1e-12, atol=0):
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
