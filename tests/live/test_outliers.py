"""What a robot presumes, and the evidence that overturns it."""

import numpy as np
import pytest
from crew import Air, close, key, planar

from deepcord import Robot

DEVIATIONS = np.array([0.03, 0.03, 0.005])
UTM, RUN, REBOOTED = planar(4.5e5, 5.4e6, 2.5), 40, 1000


class Course:
    """Robots that circle at radii of about 10 m, and their noisy measurements.

    `index_of` gives the index in the key of each step of robot a.
    """

    def __init__(self, names, index_of=int, world=None, **options):
        self.robots = {name: Robot(name, group="SE2", **options) for name in names}
        self.index_of, self.world = index_of, planar() if world is None else world
        self.random, self.air = np.random.default_rng(0), Air()

    def key(self, name, step):
        return key(name, self.index_of(step) if name == "a" else step)

    def truth(self, name, step):
        angle, radius = step / 10, 10 + 0.7 * (name == "b")
        return self.world @ planar(radius * np.cos(angle), radius * np.sin(angle), angle + 1.57)

    def measure(self, first, second, error=None):
        """The owner of the second pose is told. Returns the measurement's number."""
        relative = np.linalg.inv(self.truth(*first)) @ self.truth(*second)
        relative = relative @ planar(*DEVIATIONS * self.random.normal(size=3))
        relative = relative if error is None else relative @ error
        robot = self.robots[second[0]]
        robot.add_between(self.key(*first), self.key(*second), relative, DEVIATIONS**2)
        return robot.measurement_count - 1

    def drive(self, name, steps):
        for step in steps:
            self.measure((name, step - 1), (name, step))

    def fix(self, name, step, position=None):
        true = self.truth(name, step)[:2, 2] + self.random.normal(size=2) / 2
        robot = self.robots[name]
        robot.add_position_prior(self.key(name, step), true if position is None else position, 0.25)
        return robot.measurement_count - 1

    def wait(self, seconds=1):
        self.air.meet(*self.robots.values(), seconds=seconds)

    def settle(self):
        for _ in range(24):
            self.wait(5)
            if all(robot.settled for robot in self.robots.values()):
                return [robot.rejected for robot in self.robots.values()]
        raise AssertionError("the team has not settled")

    def error(self, frame):
        """The largest distance of any pose from the truth, which is seen from `frame`."""
        errors = [
            pose[:2, 2] - (np.linalg.inv(frame) @ self.truth(name, step))[:2, 2]
            for name, robot in self.robots.items()
            for step, pose in enumerate(robot.poses.numpy())
        ]
        return np.linalg.norm(errors, axis=1).max()


def after_a_reboot(step):
    return step + (REBOOTED - RUN) * (step >= RUN)


def by_frame(step):
    """0, 7, 12, 30, 37, and so on."""
    return 30 * (step // 3) + (0, 7, 12)[step % 3]


@pytest.mark.parametrize("pause", [0, 1], ids=["at once", "in turn"])
@pytest.mark.parametrize("origin", [("a", 10), ("a", RUN - 1), ("b", 10)], ids=str)
@pytest.mark.parametrize("witness", ["own poses", "teammate's poses", "teammate"])
def test_true_closures_overturn_a_false_relocalisation(witness, origin, pause):
    course = Course("ab", after_a_reboot)
    course.drive("a", range(1, RUN))
    course.drive("b", range(1, RUN))
    for step in (2, 12, 22, 32):
        course.measure(("a", step), ("b", step))
    course.wait(5 * pause)
    false = course.measure(origin, ("a", RUN), planar(6, -5, 1.0))
    for step in range(RUN + 1, 2 * RUN + 1):
        course.drive("a", [step])
        if step % 4 == 0:
            ends = ("a" if witness == "own poses" else "b", step - RUN - 3), ("a", step)
            course.measure(*ends[:: -1 if witness == "teammate" else 1])
            course.wait(2 * pause)
    assert course.settle() == [[false], []]
    assert course.error(course.truth("a", 0)) < 0.6


def test_fixes_overturn_a_false_relocalisation():
    course = Course("a", after_a_reboot, UTM)
    for step in range(2 * RUN):
        if step == RUN:
            false = course.measure(("a", RUN - 1), ("a", RUN), planar(6, -5, 1.0))
        else:
            course.drive("a", [step] if step else [])
        if step % 3 == 0:
            course.fix("a", step)
            course.wait()
    assert course.settle() == [[false]]
    assert course.error(planar()) < 1


def test_trust_keeps_a_false_relocalisation():
    course = Course("a", after_a_reboot, robust=False)
    course.drive("a", range(1, RUN))
    course.measure(("a", 10), ("a", RUN), planar(6, -5, 1.0))
    course.drive("a", range(RUN + 1, RUN + 11))
    for step in range(1, 11):
        course.measure(("a", step), ("a", RUN + step))
    assert course.settle() == [[]]


def test_keyframes_numbered_by_frame_keep_their_odometry_at_no_cost():
    """The last four false closures agree, and nothing but odometry contradicts them."""
    sent = []
    for index_of in (int, by_frame):
        course, false = Course("ab", index_of), []
        for step in range(1, 100):
            course.drive("a", [step])
            course.drive("b", [step])
            if step % 9 == 0 and step < 80:
                course.measure(("b", step - 2), ("a", step))
            if step % 20 == 0:
                false.append(course.measure(("a", step - 15), ("a", step), planar(step / 9, 4, 1)))
            if step % 4 == 0:
                course.wait()
        for _ in range(4):
            false.append(course.measure(("a", 30), ("a", 98), planar(8, 3, 0.5)))
        assert course.settle() == [false, []]
        assert course.error(course.truth("a", 0)) < 0.8
        sent.append(course.robots["a"].bytes_sent)
    assert sent[1] < 1.1 * sent[0]


def test_odometry_between_consecutive_indices_is_beyond_doubt():
    course = Course("a")
    course.drive("a", range(1, 31))
    false = [course.measure(("a", 5), ("a", 25), planar(30, 9, 0.5)) for _ in range(12)]
    assert course.settle() == [false]


@pytest.mark.parametrize("pause", [0, 1], ids=["at once", "in turn"])
@pytest.mark.parametrize("nulls", [[0], [1], [7], [0, 1, 2], [2, 5, 6], [*range(4, 11)]], ids=str)
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_receivers_zeros_do_not_spoil_a_start_in_utm(names, nulls, pause):
    course, false = Course(names, world=UTM), []
    for step in range(60):
        for name in names:
            course.drive(name, [step] if step else [])
            if step % 5 == 0 and name == "a" and step // 5 in nulls:
                false.append(course.fix(name, step, [0, 0]))
            elif step % 5 == 0:
                course.fix(name, step)
        if step % 7 == 3 and "b" in names:
            course.measure(("a", step), ("b", step))
        course.wait(pause * (step % 2))
    assert course.settle() == [false, []][: len(names)]
    assert course.error(planar()) < 0.8


def test_more_fixes_outvote_earlier_ones_that_fit_better():
    course, shifted = Course("a"), range(10)
    course.drive("a", range(1, RUN))
    false = [course.fix("a", step, course.truth("a", step)[:2, 2] + [40, 0]) for step in shifted]
    course.wait(3)
    for step in range(10, RUN):
        course.fix("a", step)
        course.wait(step % 4 == 0)
    assert course.settle() == [false]


@pytest.mark.parametrize("wrong", [0, 4])
def test_a_gross_prior_on_a_pose_is_outvoted(wrong):
    course = Course("a", world=UTM)
    robot = course.robots["a"]
    for step in range(9):
        course.drive("a", [step] if step else [])
        robot.add_prior(
            key("a", step), planar() if step == wrong else course.truth("a", step), 0.01
        )
        course.wait()
    assert course.settle() == [[2 * wrong]]
    assert close(robot.newest_pose, course.truth("a", 8), 0.1)


@pytest.mark.parametrize("world", [UTM, planar(30, 40, 1)], ids=["UTM", "near"])
def test_fixes_outvote_a_prior_that_only_held_the_gauge(world):
    course = Course("a", world=world)
    course.robots["a"].add_prior(key("a", 0), planar(), 1e-6)
    for step in range(1, 50):
        course.drive("a", [step])
        if step % 4 == 0:
            course.fix("a", step)
            course.wait()
    assert course.settle() == [[0]]
    assert course.error(planar()) < 1


def test_a_lone_closure_may_be_twice_as_noisy_as_stated():
    robot = Robot("a", group="SE2")
    for step in range(10):
        robot.add_between(key("a", step), key("a", step + 1), planar(1), 0.01)
    for length in (3, 8):
        robot.add_between(key("a", 0), key("a", 10), planar(length), 1e-6)
    Air().meet(robot)
    assert robot.rejected == [10] and close(robot.newest_pose, planar(8), 1e-3)
