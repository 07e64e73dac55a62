"""The outlier test takes its scale from the data."""

import numpy as np
import pytest
from crew import Air, close, driven, key, planar

from deepcord import Robot
from deepcord.robot.records.topics import Topic

DEVIATIONS, LAP, STEPS = np.array([0.05, 0.05, 0.01]), 31, 92


def truth(step):
    return planar(5 * np.cos(step / 5), 5 * np.sin(step / 5), step / 5 + np.pi / 2)


def measure(robot, random, first, second, scale=1.0, error=None, noise=1.0):
    """The stated covariance is `scale` times the usual one. Returns the measurement's number."""
    relative = np.linalg.inv(truth(first)) @ truth(second)
    relative = relative @ planar(*noise * DEVIATIONS * random.normal(size=3))
    relative = relative if error is None else relative @ error
    robot.add_between(key("a", first), key("a", second), relative, scale * DEVIATIONS**2)
    return robot.measurement_count - 1


def laps(scale=1.0, false_at=()):
    """Three laps with 20 true closures, and the numbers of the false ones."""
    robot, random, false = Robot("a", group="SE2"), np.random.default_rng(0), []
    for step in range(1, STEPS):
        measure(robot, random, step - 1, step, scale)
        if step > LAP and step % 3 == 0:
            measure(robot, random, step, step - LAP, scale)
        if step in false_at:
            false.append(measure(robot, random, step, step - LAP, scale, planar(step / 9, -5, 1)))
    return robot, false


def rejected_at_rest(robot):
    Air().meet(robot, seconds=40)
    assert robot.settled
    return robot.rejected


@pytest.mark.parametrize("false_at", [(), (40, 61, 82)], ids=["clean", "false"])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_verdicts_do_not_depend_on_the_scale_of_the_covariances(scale, false_at):
    robot, false = laps(scale, false_at)
    assert rejected_at_rest(robot) == false


def test_false_closures_do_not_set_the_scale_though_they_are_half_of_all():
    robot, random, false = Robot("a", group="SE2"), np.random.default_rng(0), []
    for step in range(1, STEPS):
        measure(robot, random, step - 1, step)
    for step in range(LAP, STEPS):
        measure(robot, random, step, step - LAP)
        turn = random.uniform(0, 2 * np.pi)
        error = planar(*random.uniform(1, 4) * np.array([np.cos(turn), np.sin(turn)]))
        false.append(measure(robot, random, step, step - LAP, error=error))
    assert rejected_at_rest(robot) == false


def test_the_tail_of_true_errors_is_kept():
    robot, _ = laps()
    measure(robot, np.random.default_rng(0), 61, 30, error=planar(0.55), noise=0)
    assert rejected_at_rest(robot) == []


def test_a_mild_false_closure_is_rejected_in_the_next_solve():
    (robot, _), random, air = laps(), np.random.default_rng(1), Air()
    air.meet(robot)
    for step in (40, 50):
        measure(robot, random, step, step - LAP)
        air.meet(robot, seconds=1)
    false = measure(robot, random, 61, 30, error=planar(2))
    air.meet(robot, seconds=1)
    assert robot.rejected == [false]


def test_each_kind_has_a_scale_of_its_own():
    """The fixes claim a hundredth of their deviation, and must not excuse the false closure."""
    (robot, false), random = laps(false_at=[61]), np.random.default_rng(1)
    for step in range(STEPS):
        robot.add_position_prior(
            key("a", step), truth(step)[:2, 2] + 0.1 * random.normal(size=2), 1e-6
        )
    assert rejected_at_rest(robot) == false


def test_landmarks_seen_once_say_nothing_of_the_noise():
    (robot, _), random = laps(), np.random.default_rng(1)
    for step in range(60):
        robot.add_sighting(key("a", step), key("l", 1 + step), [1, 2], 0.01)
        if step % 2:
            point = (np.linalg.inv(truth(step)) @ [1, 1, 1])[:2] + 0.15 * random.normal(size=2)
            robot.add_sighting(key("a", step), key("l", 0), point, 0.01)
    assert rejected_at_rest(robot) == []


@pytest.mark.parametrize(("miss", "kept"), [(6, True), (12, False)])
def test_a_gross_error_must_be_one_that_drift_explains(miss, kept):
    """The last 100 steps drift by 2 m, so these are three deviations, and six."""
    robot, _ = laps()
    for step in range(STEPS, STEPS + 100):
        robot.add_between(key("a", step - 1), key("a", step), planar(1), [0.04, 0.04, 1e-8])
    robot.add_between(key("a", STEPS - 1), key("a", step), planar(100 + miss), DEVIATIONS**2)
    assert rejected_at_rest(robot) == ([] if kept else [robot.measurement_count - 1])


def test_a_closure_that_its_author_rejects_is_left_out_by_teammates():
    a, b, air = driven("a", 20), driven("b", 20), Air()
    for index in range(0, 20, 3):
        b.add_between(key("b", index), key("a", index), planar(0, 1), 1e-3)
    air.meet(a, b, seconds=3)
    b.add_between(key("b", 5), key("a", 18), planar(3, 4, 1), 1e-3)
    for step in range(20, 23):
        a.add_between(key("a", step), key("a", step + 1), planar(1), 1e-3)
        air.meet(a, b, seconds=1)
    assert not a._tracker.outcome.unfinished and not a._tracker.belief.verdicts.kept.all()
    assert b.rejected == [27] and close(a.newest_pose, planar(23), 1e-3)


@pytest.mark.parametrize("new_steps", [0, 20])
def test_a_false_closure_never_enters_a_summary(new_steps):
    a, b, air = driven("a", 60), driven("b", 200), Air()
    air.meet(a, b, seconds=2)
    for step in range(60, 60 + new_steps):
        a.add_between(key("a", step), key("a", step + 1), planar(1), 1e-3)
    a.add_between(key("a", 5), key("a", 55), planar(3, 5, 1), 1e-3)
    for _ in range(5):
        air.meet(a, b, seconds=1)
        assert not len(b._records.heard[Topic.CONDENSED].firsts)
    assert a.rejected == [60 + new_steps]
