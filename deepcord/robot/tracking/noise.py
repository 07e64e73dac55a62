"""A robot's estimate of its own noise, from its measurements and its teammates' odometry."""

from dataclasses import replace

import numpy as np
import torch

from deepcord.noise.classes import between_robots, classes_of
from deepcord.noise.estimation import Estimate, estimating, is_material
from deepcord.noise.likelihood import Likelihood
from deepcord.robot.arrays import Indices, find, looked_up
from deepcord.robot.keys import numbers_of, owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.tracking.belief import Belief, Noise
from deepcord.robot.tracking.problem import NO_ID, LocalProblem
from deepcord.work import Work


def revised_noise(
    problem: LocalProblem,
    belief: Belief,
    measurements: Measurements,
    own_classes: Indices,
    changes: int,
) -> Work[Noise | None]:
    """The deviations of the robot's classes, if they differ materially from those in `belief`.

    Only true measurements show noise, so the teammates' summaries are left out, but for their
    odometry. What they state is their own estimate, so their factors form classes apart.

    Args:
        belief: at the end of a solve of `problem`.
        own_classes: by number, the class of each of the `measurements`.
        changes: how often the deviations have changed since the graph last doubled.
    """
    rows, graph, verdicts = problem.rows, problem.graph, belief.verdicts
    links, own = rows.chained & (rows.ids == NO_ID), owners_of(rows.ids) == measurements.owner
    measured, stated = rows.measurements.copy(), rows.information.copy()
    numbers = numbers_of(rows.ids[own])
    measured[links], stated[own] = problem.odometry, measurements.table["stated"][numbers]
    between = between_robots(graph.factors, owners_of(graph.keys), graph.points)
    # The teammates' classes are numbered below zero.
    classes = -1 - classes_of(rows.kinds, links, between, graph.priors)
    classes[own] = own_classes[numbers]
    kept = links | looked_up(verdicts.kept, find(verdicts.ids, rows.ids), False)
    if not (kept & own).any():
        return None
    known, columns = np.unique(classes[kept], return_inverse=True)
    robots, lines = np.unique(rows.authors[kept], return_inverse=True)
    factors = replace(
        graph.factors, measurements=torch.from_numpy(measured), information=torch.from_numpy(stated)
    )
    likelihood = Likelihood(
        factors.select(torch.from_numpy(kept)),
        torch.from_numpy(belief.nodes.poses),
        graph.fixed,
        torch.from_numpy(np.column_stack([lines, columns])),
        (len(robots), len(known)),
    )
    estimate = yield from estimating(likelihood, Estimate.of_stated(likelihood.shape))
    line = np.argmax(robots == measurements.owner)
    found, precisions = (each[line, known >= 0] for each in estimate.found)
    noise = Noise(known[known >= 0], found)
    differences = found - belief.noise.of(noise.classes)
    return noise if is_material(differences, precisions, changes).any() else None
