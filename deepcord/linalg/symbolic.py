"""Symbolic block Cholesky: the elimination order, the fill, and the layout of the factor.

Everything here works on the graph of block rows, so one analysis serves every block size.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from deepcord.compiled import kernel
from deepcord.linalg.adjacency import grouped, joined_pairs

# Wider panels gain nothing, and two of their rows would no longer share the first-level cache.
_MAX_PANEL_WIDTH = 32


class Panels(NamedTuple):
    """The layout of L, with rows and columns numbered in elimination order.

    A panel (supernode) is a run of columns that have the same rows below them. It is stored as a
    dense row-major table of blocks, whose first rows are the panel's own columns.

    Attributes:
        columns: [panels + 1], the first column of each panel.
        row_starts: [panels + 1], where each panel's rows begin in `rows`.
        rows: The ascending block rows of every panel.
        block_starts: [panels + 1], where each panel's blocks begin in the factor.
        of_column: [size], the panel of each column.
    """

    columns: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    block_starts: np.ndarray
    of_column: np.ndarray


class Analysis(NamedTuple):
    """All that a factorisation needs besides the numbers.

    Attributes:
        order: [size], the block row that is eliminated k-th. Kept rows come last, ascending.
        rank: [size], the inverse of `order`.
        panels: The layout of the factor. Each kept column is a panel of its own.
        eliminated_panels: How many panels are factorised; the rest hold the Schur complement.
        targets: [block_count], where each block of the matrix goes in the factor.
        flipped: [block_count], whether the order moves that block above the diagonal.
    """

    order: np.ndarray
    rank: np.ndarray
    panels: Panels
    eliminated_panels: int
    targets: np.ndarray
    flipped: np.ndarray


def analyze(size: int, lower: np.ndarray, keep: np.ndarray | None = None) -> Analysis:
    """Plan the elimination of all rows but `keep`, for off-diagonal blocks at `lower` [m, 2]."""
    keep = np.zeros(size, dtype=bool) if keep is None else keep
    eliminated = size - int(keep.sum())
    plans = (_plan(order, lower, eliminated) for order in _candidate_orders(size, lower, keep))
    plan = min(plans, key=lambda plan: np.square(plan.heights, dtype=float).sum())

    starts = _offsets(plan.heights)
    rows = _column_rows(plan.row_starts, plan.row_columns, plan.parent, starts)
    columns = _panel_columns(plan.parent, plan.heights)
    eliminated_panels = len(columns) - 1
    if eliminated < size:
        schur_starts, schur_rows = _schur_structure(plan, starts, rows)
        starts = np.concatenate([starts, starts[-1] + schur_starts[1:]])
        rows = np.concatenate([rows, eliminated + schur_rows])
        columns = np.concatenate([columns, np.arange(eliminated + 1, size + 1)])

    widths, heights = np.diff(columns), np.diff(starts)[columns[:-1]]
    row_starts = _offsets(heights)
    picks = np.repeat(starts[columns[:-1]] - row_starts[:-1], heights) + np.arange(row_starts[-1])
    of_column = np.repeat(np.arange(len(widths)), widths)
    panels = Panels(columns, row_starts, rows[picks], _offsets(widths * heights), of_column)

    first, second = np.concatenate([np.column_stack([plan.rank, plan.rank]), plan.rank[lower]]).T
    targets = locate(panels, np.maximum(first, second), np.minimum(first, second))
    return Analysis(plan.order, plan.rank, panels, eliminated_panels, targets, first < second)


def locate(panels: Panels, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where the blocks L[rows, columns] are stored. They must be part of the structure."""
    size, panel = len(panels.of_column), panels.of_column[columns]
    heights = np.diff(panels.row_starts)
    codes = np.repeat(np.arange(len(heights)) * size, heights) + panels.rows
    depth = np.searchsorted(codes, panel * size + rows) - panels.row_starts[panel]
    width = np.diff(panels.columns)[panel]
    return panels.block_starts[panel] + depth * width + columns - panels.columns[panel]


def independent_runs(panels: Panels, count: int, threads: int) -> list[int]:
    """The bounds of runs of panels of like work, none of which updates another.

    They are robots, or subtrees of the elimination. Of the first `count` panels, those after the
    last bound wait for all runs.
    """
    widths, heights = np.diff(panels.columns)[:count], np.diff(panels.row_starts)[:count]
    work = _offsets(widths * heights**2)
    first_below = panels.rows.take(panels.row_starts[:count] + widths, mode="clip")
    parents = np.where(heights > widths, panels.of_column[first_below], count)
    best, least = [0], work[-1]
    for top in np.searchsorted(work, work[-1] * np.linspace(1, 0.3, 8)).tolist():
        if work[-1] - work[top] + work[top] / threads >= least:
            break
        reach = np.maximum.accumulate(np.where(parents[:top] < top, parents[:top], 0))
        cuts = np.append(0, np.flatnonzero(reach <= np.arange(top)) + 1)
        misses = np.abs(work[cuts, None] - np.linspace(0, work[top], threads + 1))
        bounds = np.unique(cuts[misses.argmin(0)])
        if (time := np.diff(work[bounds]).max(initial=0) + work[-1] - work[top]) < least:
            best, least = bounds.tolist(), time
    return best


class _Plan(NamedTuple):
    """An order, the permuted lower triangle by rows, and the eliminated columns' tree and sizes."""

    order: np.ndarray
    rank: np.ndarray
    row_starts: np.ndarray
    row_columns: np.ndarray
    parent: np.ndarray
    heights: np.ndarray


def _plan(order: np.ndarray, lower: np.ndarray, eliminated: int) -> _Plan:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    ends = rank[lower].T
    row_starts, row_columns = grouped(len(order), np.maximum(*ends), np.minimum(*ends))
    parent, heights = _elimination_tree(row_starts, row_columns, eliminated)
    return _Plan(order, rank, row_starts, row_columns, parent, heights)


def _candidate_orders(size: int, lower: np.ndarray, keep: np.ndarray) -> list[np.ndarray]:
    """Minimum degree cannot be told to spare rows, so it runs with and without the kept ones."""
    whole = _minimum_degree(size, lower)
    if not keep.any():
        return [whole]
    kept, free = np.flatnonzero(keep), np.flatnonzero(~keep)
    interior = (np.cumsum(~keep) - 1)[lower[~keep[lower].any(axis=1)]]
    orders = whole[~keep[whole]], free[_minimum_degree(len(free), interior)]
    return [np.concatenate([order, kept]) for order in orders]


def _minimum_degree(size: int, lower: np.ndarray) -> np.ndarray:
    """The AMD order, which qdldl reveals only by factorising a scalar matrix with this graph."""
    if len(lower) == 0:
        return np.arange(size)
    diagonal = np.arange(size)
    columns, rows = (np.concatenate([ends, diagonal]) for ends in lower.T)
    starts, entries = grouped(size, columns, np.arange(len(columns)))
    dominant = np.bincount(lower.ravel(), minlength=size) + 1e-3
    values = np.concatenate([np.full(len(lower), -1.0), dominant])
    layout = values[entries], rows[entries].astype(np.int32), starts.astype(np.int32)
    solver = qdldl.Solver(scipy.sparse.csc_matrix(layout, (size, size)), upper=True)
    return np.asarray(solver.factors()[2], dtype=np.int64)


def _schur_structure(
    plan: _Plan, starts: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle that is left, as the columns' starts and their ascending rows.

    Each eliminated subtree joins all the rows that its root touches, and each block of H its two.
    """
    eliminated = len(plan.parent)
    kept = len(plan.order) - eliminated
    columns = np.repeat(np.arange(eliminated), np.diff(starts))
    touching = (rows >= eliminated) & (plan.parent[columns] >= eliminated)
    first = np.repeat(np.arange(len(plan.order)), np.diff(plan.row_starts))
    left = np.flatnonzero(plan.row_columns >= eliminated)
    blocks = eliminated + np.arange(len(left))
    groups = np.concatenate([columns[touching], blocks, blocks])
    members = np.concatenate([rows[touching], first[left], plan.row_columns[left]]) - eliminated
    offsets, joined = joined_pairs(kept, eliminated + len(left), groups, members)
    codes = np.repeat(np.arange(kept) * kept, np.diff(offsets)) + joined
    return offsets, np.sort(codes) % kept


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(counts)])


@kernel
def _elimination_tree(
    row_starts: np.ndarray, row_columns: np.ndarray, eliminated: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each eliminated column's parent (-1 for a root) and its number of blocks.

    Row i of L is the union of the tree paths that lead up from the entries of row i of H.
    """
    parent = np.full(eliminated, -1)
    heights = np.full(eliminated, 1)
    visitor = np.full(eliminated, -1)
    for row in range(len(row_starts) - 1):
        for entry in range(row_starts[row], row_starts[row + 1]):
            column = row_columns[entry]
            while column < min(row, eliminated) and visitor[column] != row:
                visitor[column] = row
                heights[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
    return parent, heights


@kernel
def _column_rows(
    row_starts: np.ndarray, row_columns: np.ndarray, parent: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The ascending rows of each eliminated column, by the same walk that counted them."""
    eliminated = len(parent)
    rows = np.full(starts[-1], -1)
    last = np.full(eliminated, -1)
    for column in range(eliminated):
        last[column] = starts[column]
        rows[starts[column]] = column
    for row in range(len(row_starts) - 1):
        for entry in range(row_starts[row], row_starts[row + 1]):
            column = row_columns[entry]
            while column < min(row, eliminated) and rows[last[column]] != row:
                last[column] += 1
                rows[last[column]] = row
                column = parent[column]
    return rows


def _panel_columns(parent: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The first column of each panel, then the number of columns."""
    column = np.arange(len(parent))
    opens = np.ones(len(parent), dtype=bool)
    opens[1:] = (parent[:-1] != column[1:]) | (heights[:-1] != heights[1:] + 1)
    place = column - np.maximum.accumulate(column * opens)
    return np.append(np.flatnonzero(place % _MAX_PANEL_WIDTH == 0), len(parent))
