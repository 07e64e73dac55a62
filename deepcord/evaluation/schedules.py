"""The mass, damping and step that a policy chose, by round and by phase of a run."""

from collections.abc import Collection, Mapping, Sequence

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


def varying_parameters(schedules: Collection[Array]) -> list[int]:
    """The columns of these [K, 3] schedules that are not one constant, or all if none varies."""
    spreads = np.ptp(np.concatenate(list(schedules)), axis=0)
    return np.flatnonzero(spreads > 0).tolist() or list(range(len(PARAMETERS)))


def schedule_figure(schedules: Mapping[str, Array]) -> Figure:
    """One panel for each parameter that varies, with a line for each named [K, 3] schedule."""
    panels = {
        PARAMETERS[column]: {
            name: Curve(np.arange(len(s)) + 1, s[:, column]) for name, s in schedules.items()
        }
        for column in varying_parameters(schedules.values())
    }
    return line_panels(panels, "round", "mean over robots and runs")


def phase_figure(schedules: Mapping[int, Array]) -> Figure:
    """From schedules by delay: a panel for each parameter that varies, a line for each phase."""
    delays = sorted(schedules)
    means = np.array([phase_means(schedules[delay]) for delay in delays])
    panels = {
        PARAMETERS[column]: {
            phase: Curve(delays, means[:, row, column]) for row, phase in enumerate(PHASES)
        }
        for column in varying_parameters(schedules.values())
    }
    return line_panels(panels, "largest delay (rounds)", "mean over robots and runs")
