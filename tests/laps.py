"""One robot that drives laps in the plane, with measurements that a test may falsify."""

import numpy as np

import deepcord
from deepcord.graph.alignment import trajectory_error

DEVIATIONS = np.array([0.05, 0.05, 0.01])


def pose(x, y, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


ORIGIN, UTM = pose(0, 0, 0), pose(4.5e5, 5.4e6, 2.5)


class Laps:
    """Steps are 1 m long. `key` numbers the poses, and `scale` misstates the covariances."""

    def __init__(self, count, *, lap=40, key=int, scale=1.0, frame=ORIGIN):
        self.lap, self.key, self.covariance = lap, key, scale * DEVIATIONS**2
        self.random, self.builder = np.random.default_rng(0), deepcord.GraphBuilder("SE2")
        self.false = []
        angles = 2 * np.pi * np.arange(count) / lap
        radii = lap / (2 * np.pi) + 0.01 * np.arange(count)
        self.truth = [
            frame @ pose(r * np.cos(a), r * np.sin(a), a + np.pi / 2)
            for r, a in zip(radii, angles, strict=True)
        ]

    def edge(self, first, second, claim=None):
        noise = pose(*DEVIATIONS * self.random.normal(size=3))
        measured = np.linalg.inv(self.truth[first]) @ self.truth[second] @ noise
        self.false.append(claim is not None)
        ends = self.key(first), self.key(second)
        self.builder.add_between(*ends, measured if claim is None else claim, self.covariance)

    def odometry(self, false_step=None):
        for index in range(len(self.truth) - 1):
            self.edge(index, index + 1, pose(6, 5, 1) if index == false_step else None)
        return self

    def closures(self, count):
        for index in np.linspace(0, len(self.truth) - self.lap - 1, count).astype(int).tolist():
            self.edge(index, index + self.lap)
        return self

    def false_closures(self, count):
        """Each takes the far side of the lap for the same place."""
        for index in self.random.choice(len(self.truth) - self.lap, count, replace=False).tolist():
            apart = int(self.random.integers(self.lap // 4, 3 * self.lap // 4))
            self.edge(index, index + apart, pose(*self.random.normal(size=3) * [0.5, 0.5, 0.2]))
        return self

    def fixes(self, every, falsified=lambda index, position: None):
        for index in range(0, len(self.truth), every):
            position = self.truth[index][:2, 2] + self.random.normal(size=2)
            claim = falsified(index, position)
            self.false.append(claim is not None)
            self.builder.add_position_prior(
                self.key(index), position if claim is None else claim, 1
            )
        return self

    def prior(self, index, claim=None, covariance=1e-2):
        self.false.append(claim is not None)
        stated = self.truth[index] if claim is None else claim
        self.builder.add_prior(self.key(index), stated, covariance)
        return self

    def assert_solved(self, robots):
        """With no options, just the false measurements go, and the map is that of the others."""
        graph, false = self.builder.build(), np.array(self.false)
        solution = deepcord.solve(graph, robots=robots)
        assert (solution.status, solution.warnings) == ("converged", ())
        assert np.flatnonzero(solution.rejected).tolist() == np.flatnonzero(false).tolist()
        clean = deepcord.solve(graph.with_edges(~false), solver="central", robust=False)
        assert trajectory_error(graph.group, solution.poses, clean.poses) < 0.01
        return solution
