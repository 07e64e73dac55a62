"""The mass, damping and step that a policy chose, by round and by phase of a run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from deepcord.evaluation.metrics import Array
from deepcord.evaluation.plotting import Curve, line_panels

PARAMETERS = ("mass m", "damping d", "step dt")
PHASES = ("early", "middle", "late")


def mean_schedule(histories: Sequence[Array]) -> Array:
    """[K, 3] the mean of [K, robots, 3] histories over their robots, and then over the runs."""
    return np.mean([history.mean(axis=1) for history in histories], axis=0)


def phase_means(schedule: Array) -> Array:
    """[phase, parameter] the means of a [K, 3] schedule over each third of its rounds."""
    return np.array([part.mean(axis=0) for part in np.array_split(schedule, len(PHASES))])


def schedule_figure(schedules: Mapping[str, Array]) -> Figure:
    """One panel for each parameter, with a line for each named [K, 3] schedule."""
    panels = {
        title: {name: Curve(np.arange(len(s)) + 1, s[:, column]) for name, s in schedules.items()}
        for column, title in enumerate(PARAMETERS)
    }
    return line_panels(panels, "round", "mean over robots and runs")


def phase_figure(schedules: Mapping[int, Array]) -> Figure:
    """One panel for each parameter, with a line for each phase, from schedules by delay."""
    delays = sorted(schedules)
    means = np.array([phase_means(schedules[delay]) for delay in delays])
    panels = {
        title: {phase: Curve(delays, means[:, row, column]) for row, phase in enumerate(PHASES)}
        for column, title in enumerate(PARAMETERS)
    }
    return line_panels(panels, "largest delay (rounds)", "mean over robots and runs")
