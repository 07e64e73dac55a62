"""The one kind of figure that evaluations draw. It touches no global state of Matplotlib."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

_DASHES = ("-", "--", "-.", ":")
_MOST_MARKERS = 8


@dataclass(frozen=True, eq=False)
class Curve:
    """A line, with the lower and upper edge of a band if it has one."""

    x: ArrayLike
    y: ArrayLike
    band: tuple[ArrayLike, ArrayLike] | None = None


def line_panels(
    panels: Mapping[str, Mapping[str, Curve]],
    x_label: str,
    y_label: str,
    *,
    log_x: bool = False,
    log_y: bool = False,
) -> Figure:
    """A grid of titled panels with one legend. A name has the same style in every panel."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4.2 * columns, 6), 3.2 * rows + 0.7), layout="constrained")
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    lines = {}
    for index, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=x_label)
        axes.set_title(textwrap.fill(title, 44), fontsize=10)
        axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
        axes.set_ylabel("" if index % columns else y_label)
        axes.grid(alpha=0.3)
        for name, curve in curves.items():
            style, x = names.index(name), np.asarray(curve.x)
            colour, few = f"C{style % 10}", len(x) <= _MOST_MARKERS
            dashes = _DASHES[style % len(_DASHES)]
            (lines[name],) = axes.plot(x, curve.y, c=colour, ls=dashes, marker="o" if few else "")
            if curve.band is not None:
                axes.fill_between(x, *curve.band, color=colour, alpha=0.15, linewidth=0)
            if few:
                axes.set_xticks(x, [f"{value:g}" for value in x])
                axes.set_xticks([], minor=True)
    width = min(len(lines), max(3, 3 * columns))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=width, frameon=False)
    return figure
