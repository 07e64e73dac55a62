"""Read and write the measurement CSV of dpgo and Kimera-Multi."""

import csv
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io.collected import Collected
from deepcord.io.keys import INDEX_BITS, NUMBERED_ROBOTS, numbered_keys
from deepcord.io.numbers import spelled
from deepcord.io.records import Records
from deepcord.io.rows import Rows
from deepcord.io.text import COMMENT, Text

_IDS = ("robot_src", "pose_src", "robot_dst", "pose_dst")
_POSE = ("qx", "qy", "qz", "qw", "tx", "ty", "tz")
_WEIGHTS = ("kappa", "tau")
# These hold another solver's verdict on each edge, which must not reach ours.
_VERDICTS = ("is_known_inlier", "weight")
_HEADER_WITHIN = 100


def is_dpgo(text: Text) -> bool:
    return _header_line(text) is not None


def read_dpgo(text: Text) -> list[Records]:
    """The edges, with robot r's pose i as a symbol key. Columns are found by name."""
    header = _header_line(text) or 0
    delimiter = next((mark for mark in ";,\t|" if mark in text.lines[header]), " ")
    names = [name.lower() for name in _cells(text, header + 1, delimiter)]
    weighted = any(name in names for name in _WEIGHTS)
    wanted = (*_IDS, *_POSE, *(_WEIGHTS if weighted else ()))
    for name in wanted:
        if names.count(name) != 1:
            message = f"there are {names.count(name)} columns called {name}. Give exactly one."
            raise text.error(header + 1, message)
    columns, rows = [names.index(name) for name in wanted], Rows(text, 4, " ".join(wanted))
    marks: set[str] = set()
    for number in range(header + 2, len(text.lines) + 1):
        cells = _cells(text, number, delimiter)
        if not cells or COMMENT.match(cells[0]) or [cell.lower() for cell in cells] == names:
            continue
        if not max(columns) < len(cells) <= len(names):
            raise text.error(
                number,
                f"found {len(cells)} values under {len(names)} columns. Complete the row, and use "
                "decimal commas only with semicolons between the values.",
            )
        for name, column in zip(wanted, columns, strict=True):
            if len(cells[column].split()) != 1:
                raise text.error(number, f"{name} is {cells[column][:30]!r}. Write one number.")
        ids = [cells[column].removesuffix(".0") for column in columns[:4]]
        values = " ".join(cells[column] for column in columns[4:])
        marks.update(mark for mark in ".," if mark in values)
        if len(marks) > 1:
            message = "numbers have both points and commas. Remove the thousands separators."
            raise text.error(number, message)
        rows.add(number, " ".join([*ids, values.replace(",", ".")]))
    return [_records(rows, weighted, tuple(name for name in _VERDICTS if name in names))]


def dpgo_lines(
    graph: FactorGraph,
    robots: NDArray[np.int64],
    indices: NDArray[np.int64],
    edges: NDArray[np.bool_],
) -> Iterator[str]:
    """The masked edges, where node u is pose `indices[u]` of robot number `robots[u]`."""
    yield ",".join((*_IDS, *_POSE, *_WEIGHTS, *_VERDICTS))
    factors = graph.factors.select(torch.from_numpy(edges))
    ids = np.column_stack([robots, indices])[factors.edges.numpy()].reshape(-1, 4)
    packed = SE3.pack(graph.group.to_rigid(factors.measurements)).roll(-3, 1)
    rows = spelled(torch.cat([packed, factors.weights], 1))
    for (a, i, b, j), values in zip(ids.tolist(), rows, strict=True):
        is_odometry = a == b and j == i + 1
        yield f"{a},{i},{b},{j},{values.replace(' ', ',')},{int(is_odometry)},1"


def _header_line(text: Text) -> int | None:
    lines = enumerate(line.lower() for line in text.lines[:_HEADER_WITHIN])
    return next((index for index, line in lines if sum(name in line for name in _IDS) > 2), None)


def _cells(text: Text, number: int, delimiter: str) -> list[str]:
    """One line's cells, without empty ones at its end."""
    try:
        row = next(csv.reader([text.lines[number - 1]], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise text.error(number, f"this is not CSV: {error}. Correct the line.") from None
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _records(rows: Rows, weighted: bool, unread: tuple[str, ...]) -> Records:
    path = rows.text.path
    if not len(rows):
        raise InputError(f"{path} has a header but no measurements. Leave the file out.")
    ids, values = rows.keys, rows.values([len(_POSE) + len(_WEIGHTS) * weighted])
    robots, indices = ids[:, ::2], ids[:, 1::2]
    rows.require(
        ((robots < NUMBERED_ROBOTS) & (indices < 2**INDEX_BITS)).all(1),
        f"a number is too large. Keep robots below {NUMBERED_ROBOTS}, and poses below 2**48.",
    )
    ends = numbered_keys(robots, indices)
    rows.require(ends[:, 0] != ends[:, 1], "the edge joins a node to itself. Remove it.")
    rows.require_quaternions(values[:, :4])
    weights = values[:, len(_POSE) :] if weighted else values.new_ones(len(rows), 2)
    rows.require((weights > 0).all(1), "kappa or tau is not positive. Correct or remove the edge.")
    prefixes = (ends >> np.uint64(INDEX_BITS)).ravel().tolist()
    collected = Collected(SE3)
    collected.add_weighted(
        ends, SE3.unpack(values[:, : len(_POSE)].roll(3, 1)), weights, rows.numbers
    )
    return collected.records(
        path,
        robot_names=dict(zip(prefixes, map(str, robots.ravel().tolist()), strict=True)),
        unread=tuple(f"the column {name}" for name in unread),
        warnings=() if weighted else (f"{path}: there is no kappa or tau, so every weight is 1.",),
    )
