"""Performance profiles: the share of runs that are solved after each round."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from deepcord.evaluation.metrics import Array
from deepcord.evaluation.plotting import Curve, line_panels


def performance_profile(gaps: ArrayLike, tolerance: float) -> Array:
    """[K + 1] the share of the [runs, K + 1] gaps that are at most `tolerance` in each round."""
    return np.mean(np.asarray(gaps) <= tolerance, axis=0)


def profile_area(profile: Array, rounds: int | None = None) -> float:
    """The mean of a profile over rounds 1 to `rounds`: 1 if the first round solves every run."""
    return float(profile[1:][:rounds].mean())


def profile_figure(panels: Mapping[str, Mapping[str, Array]], tolerance: float) -> Figure:
    """One panel for each title, with the profile of each method."""
    curves = {
        title: {name: Curve(np.arange(len(p)), 100 * p) for name, p in profiles.items()}
        for title, profiles in panels.items()
    }
    figure = line_panels(curves, "round", f"runs with gap ≤ {tolerance:g} (%)")
    for axes in figure.axes:
        axes.set_ylim(-3, 103)
    return figure
