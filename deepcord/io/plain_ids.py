"""Ids that g2o can read, and the table that maps them back."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.keys import are_symbols
from deepcord.io.rows import parse_key
from deepcord.io.text import read_text

# g2o holds an id in an `int`.
_LARGEST_PLAIN_ID = 2**31 - 1
_COLUMNS = ["plain_id", "id", "robot"]


def id_style(graph: FactorGraph) -> str:
    """Either "plain", which g2o can read, or "symbols" or "64-bit", which it cannot."""
    if graph.keys[: graph.variable_count].max() <= _LARGEST_PLAIN_ID:
        return "plain"
    return "symbols" if are_symbols(graph.keys[: graph.pose_count]) else "64-bit"


def table_path(path: Path) -> Path:
    """Where the table of the graph file `path` goes."""
    return path.with_name(f"{path.name.removesuffix('.gz')}.ids.csv")


def with_plain_ids(graph: FactorGraph) -> tuple[FactorGraph, list[str]]:
    """The graph with its nodes counted from 0, and the lines of the table of ids and robots."""
    count, table = graph.variable_count, io.StringIO()
    robots = [""] * count if graph.robots is None else [graph.robot_names[r] for r in graph.robots]
    rows = zip(range(count), graph.keys.tolist(), robots, strict=False)
    csv.writer(table).writerows([_COLUMNS, *rows])
    keys = np.concatenate([np.arange(count, dtype=np.uint64), graph.keys[count:]])
    return replace(graph, keys=keys, robots=None, robot_names=()), table.getvalue().splitlines()


def with_ids_from(graph: FactorGraph, path: Path) -> FactorGraph:
    """The inverse of `with_plain_ids`, for a graph that has any of the nodes in the table."""
    table, plain = _read_table(path), graph.keys[: graph.variable_count].tolist()
    if missing := [key for key in plain if key not in table]:
        raise InputError(f"{path} has no row for node {missing[0]}. Give this graph's own table.")
    keys = np.array([table[key][0] for key in plain], dtype=np.uint64)
    parts = np.split(keys, [graph.pose_count])
    if len(np.unique(keys)) < len(keys) or any((part[1:] < part[:-1]).any() for part in parts):
        raise InputError(f"{path} repeats or reorders ids. Give the table as it was written.")
    graph = replace(graph, keys=np.concatenate([keys, graph.keys[graph.anchors]]))
    robots = [table[key][1] for key in plain[: graph.pose_count]]
    if len(names := tuple(dict.fromkeys(robots))) == 1:
        return graph
    owners = graph.with_anchors(np.array([*map(names.index, robots)]))
    return replace(graph, robots=owners, robot_names=names)


def _read_table(path: Path) -> dict[int, tuple[int, str]]:
    """The id and the robot of each plain id."""
    text, table = read_text(path), {}
    reader = csv.reader(text.lines)
    try:
        for row in filter(any, reader):
            if len(row) != len(_COLUMNS):
                raise csv.Error(f"found {len(row)} values")
            if row != _COLUMNS:
                plain, key = (parse_key(text, reader.line_num, cell) for cell in row[:2])
                table[plain] = key, row[2]
    except csv.Error as error:
        raise text.error(reader.line_num, f"{error}. Write '{','.join(_COLUMNS)}'.") from None
    return table
