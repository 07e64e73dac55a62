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
    """Steps are 1 m long. `key` numbers the poses, and `scale` misstates the covariances.

    The robot stands at its last place for `parked` more poses.
    """

    def __init__(self, count, *, lap=40, key=int, scale=1.0, frame=ORIGIN, parked=0):
        self.lap, self.key, self.covariance = lap, key, scale * DEVIATIONS**2
        self.random, self.builder = np.random.default_rng(0), deepcord.GraphBuilder("SE2")
        self.false = []
        angles = 2 * np.pi * np.arange(count) / lap
        radii = lap / (2 * np.pi) + 0.01 * np.arange(count)
        self.truth = [
            frame @ pose(r * np.cos(a), r * np.sin(a), a + np.pi / 2)
            for r, a in zip(radii, angles, strict=True)
        ]
        self.driven, self.truth = count, self.truth + self.truth[-1:] * parked

    def edge(self, first, second, claim=None, bias=0.0):
        deviations = DEVIATIONS / (1 if second < self.driven else 100)
        noise = pose(*deviations * (self.random.normal(size=3) + bias))
        measured = np.linalg.inv(self.truth[first]) @ self.truth[second] @ noise
        self.false.append(claim is not None)
        ends = self.key(first), self.key(second)
        self.builder.add_between(*ends, measured if claim is None else claim, self.covariance)

    def odometry(self, false_step=None, drift=0.0, without=()):
        """`drift` is a gyroscope's bias, in stated deviations a step."""
        for index in sorted(set(range(len(self.truth) - 1)) - set(without)):
            claim = pose(6, 5, 1) if index == false_step else None
            self.edge(index, index + 1, claim, bias=np.array([0, 0, drift]))
        return self

    def closures(self, count):
        for index in np.linspace(0, self.driven - self.lap - 1, count).astype(int).tolist():
            self.edge(index, index + self.lap)
        return self

    def false_closures(self, count):
        """Each takes the far side of the lap for the same place."""
        for index in self.random.choice(self.driven - self.lap, count, replace=False).tolist():
            apart = int(self.random.integers(self.lap // 4, 3 * self.lap // 4))
            self.edge(index, index + apart, pose(*self.random.normal(size=3) * [0.5, 0.5, 0.2]))
        return self

    def fixes(self, every, falsified=lambda index, position: None, until=None):
        for index in range(0, until or len(self.truth), every):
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

    def assert_solved(self, robots=None, owners=None):
        """With no options, just the false measurements go, and the map is that of the others."""
        graph, false = self.builder.build(owners), np.array(self.false)
        solution = deepcord.solve(graph, robots=robots)
        assert (solution.status, solution.warnings) == ("converged", ())
        assert np.flatnonzero(solution.rejected).tolist() == np.flatnonzero(false).tolist()
        clean = deepcord.solve(graph.with_edges(~false), solver="central", robust=False)
        assert trajectory_error(graph.group, solution.poses, clean.poses) < 0.01
        return solution
