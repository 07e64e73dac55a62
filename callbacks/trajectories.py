"""Draw estimates of a graph from above."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from deepcord.graph import Problem
from deepcord.graph.alignment import rigidly_aligned


def trajectory_figure(problem: Problem, estimates: Mapping[str, Tensor], best: Tensor) -> Figure:
    """A panel for each [n, size, size] estimate, with a colour for each robot, over `best`.

    The estimates are rigidly aligned with `best`, and seen along its axis of least extent.
    """
    group, owners = problem.graph.group, problem.partition.owners
    target = group.positions(best)
    centre = target.numpy().mean(0)
    plane = np.linalg.svd(target.numpy() - centre, full_matrices=False)[2][:2].T
    figure = Figure(figsize=(3.6 * len(estimates), 3.9), layout="constrained")
    figure.supxlabel("metres; a colour for each robot, and the central solution in grey", size=9)
    panels = figure.subplots(1, len(estimates), squeeze=False, sharex=True, sharey=True)[0]
    for axes, (title, poses) in zip(panels, estimates.items(), strict=True):
        axes.set(title=title, aspect="equal")
        points = group.positions(poses)
        if not points.isfinite().all():
            continue
        aligned = rigidly_aligned(points, target).numpy()
        for robot in np.unique(owners):
            own = owners == robot
            axes.plot(*((target.numpy()[own] - centre) @ plane).T, color="0.8", lw=3, zorder=1)
            axes.plot(*((aligned[own] - centre) @ plane).T, color=f"C{robot % 10}", lw=1)
    return figure
