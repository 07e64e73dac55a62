"""The one kind of figure that evaluations draw. It touches no global state of Matplotlib."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from math import ceil

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

_DASHES = ("-", "--", "-.", ":")
_MOST_MARKERS = 8
# Colour and dashes of the usual methods. A fixed schedule is dashed, and a published method dotted.
_METHOD_STYLES = {
    "deepcord": ("tab:blue", "-"),
    "deepcord_1": ("tab:orange", "-"),
    "cord_2": ("tab:green", "--"),
    "cord": ("tab:red", "--"),
    "cord_paper": ("tab:purple", ":"),
    "amm": ("tab:brown", ":"),
    "robo": ("tab:pink", ":"),
    "dj": ("tab:gray", ":"),
    "gps_se3": ("tab:olive", "-"),
    "gps_se3_faithful": ("tab:olive", "-."),
    "gps_sl4": ("tab:cyan", "-"),
    "gps_sl4_faithful": ("tab:cyan", "-."),
    "policy": ("black", "-"),
    "trained": ("black", "-."),
}
_OTHER_COLOURS = ("navy", "goldenrod", "teal", "crimson", "limegreen", "magenta", "sienna")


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
    """A grid of titled panels with one legend. A method has the same style in every figure."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4.2 * columns, 6), 3.2 * rows + 0.7), layout="constrained")
    styles = _styles([name for curves in panels.values() for name in curves])
    lines = {}
    for index, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=x_label)
        axes.set_title(textwrap.fill(title, 44), fontsize=10)
        axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
        axes.set_ylabel("" if index % columns else y_label)
        axes.grid(alpha=0.3)
        for name, curve in curves.items():
            (colour, dashes), x = styles[name], np.asarray(curve.x)
            few = len(x) <= _MOST_MARKERS
            (lines[name],) = axes.plot(x, curve.y, c=colour, ls=dashes, marker="o" if few else "")
            if curve.band is not None:
                axes.fill_between(x, *curve.band, color=colour, alpha=0.15, linewidth=0)
            if few:
                axes.set_xticks(x, [f"{value:g}" for value in x])
                axes.set_xticks([], minor=True)
    width = min(len(lines), max(3, 3 * columns))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=width, frameon=False)
    return figure


def _styles(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    others = dict.fromkeys(name for name in names if name not in _METHOD_STYLES)
    spare = zip(cycle(_OTHER_COLOURS), cycle(_DASHES))
    return _METHOD_STYLES | dict(zip(others, spare, strict=False))
