import weakref
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from crew import Air, close, driven, key, planar

import deepcord
from deepcord import InputError, Robot
from deepcord.linalg import factorize
from deepcord.robot.tracking.covariance import newest_covariance

NOISE = [1e-2, 1e-2, 1e-3]


def test_a_new_pose_follows_its_odometry_at_once():
    robot = driven("a", 3, start=planar(5, 1, np.pi / 2))
    assert robot.keys.tolist() == [key("a", index) for index in range(4)]
    assert close(robot.poses[-1], planar(5, 4, np.pi / 2), 1e-12)
    robot.add_between(key("a", 4), key("a", 3), planar(-2), 1.0)
    assert robot.newest_key == key("a", 4)
    assert close(robot.newest_pose, planar(5, 6, np.pi / 2), 1e-12)
    assert close(robot.odometry_to_team, planar(5, 1, np.pi / 2), 1e-12)


def test_a_robot_without_measurements_has_nothing_and_still_greets():
    robot = Robot("a")
    assert robot.poses.shape == (0, 4, 4)
    assert (robot.newest_key, robot.aligned, robot.rejected) == (None, [], [])
    assert [receiver for receiver, _ in robot.update(0.0)] == [None]


def test_odometry_places_a_pose_even_if_a_closure_names_it_first():
    robot = driven("a", 15)
    robot.add_between(key("a", 0), key("a", 16), planar(-40, 30), NOISE)
    robot.add_between(key("a", 15), key("a", 16), planar(1), NOISE)
    robot.update(0.0)
    assert robot.rejected == [15]
    assert close(robot.newest_pose, planar(16), 1e-4)


def test_the_covariance_is_the_marginal_before_and_after_a_solve():
    builder, robot = deepcord.GraphBuilder("SE2"), Robot("a", group="SE2")
    for taker in (builder, robot):
        taker.add_prior(key("a", 0), planar(), NOISE)
        for step in range(6):
            taker.add_between(key("a", step), key("a", step + 1), planar(1, 0, 0.3), NOISE)

    def marginal(index):
        return deepcord.solve(builder.build(), solver="central").covariances()[key("a", index)]

    assert close(robot.covariance, marginal(6), 1e-9)
    for taker in (builder, robot):
        taker.add_between(key("a", 0), key("a", 6), robot.poses[-1], NOISE)
    robot.update(0.0)
    for taker in (builder, robot):
        taker.add_between(key("a", 6), key("a", 7), planar(2), NOISE)
    outcome = robot._tracker.outcome
    assert close(robot.covariance, marginal(7), 1e-8)
    # The next solve takes the factor away, and may last for many updates.
    remade = newest_covariance(
        robot._geometry, robot._tracker.trajectory, replace(outcome, factor=None, covariances={})
    )
    assert close(remade, robot.covariance, 1e-10)


def test_a_robot_holds_one_factor_at_a_time(monkeypatch):
    factors, alive = weakref.WeakSet(), []

    def counted(*arguments):
        factors.add(factor := factorize(*arguments))
        alive.append(len(factors))
        return factor

    robot, air = driven("a", 40, robust=False), Air()
    monkeypatch.setattr("deepcord.linalg.levenberg_marquardt.factorize", counted)
    monkeypatch.setattr("deepcord.robot.arrays._LEAST_MAPPED_BYTES", 1)
    for end in (20, 40):
        robot.add_between(key("a", 0), key("a", end), planar(end - 1, 3), NOISE)
        air.meet(robot)
    assert len(alive) > 2 and set(alive) == {1}
    assert close(robot.poses[-1, :2, 2], np.array([39.0, 3.0]), 0.5)


def test_frames_align_without_priors_and_news_reach_a_third_robot():
    a, b, c, air = driven("a", 25), driven("b", 25), driven("c", 25), Air()
    b.add_between(key("b", 3), key("a", 7), planar(0, -2), NOISE)
    c.add_between(key("c", 20), key("b", 14), planar(0, 0, np.pi / 2), NOISE)
    air.meet(a, b)
    assert (a.aligned, b.aligned, c.aligned) == (["b"], ["a"], [])
    met = air.now
    air.meet(b, c)
    assert c.aligned == ["a", "b"]
    assert close(a.poses[0], planar(), 1e-9)
    assert close(c.poses[20], planar(18, 2, -np.pi / 2), 1e-3)
    assert set(c.last_heard) == {"b"}
    assert met - 2 < b.last_heard["a"] <= met + 0.5 < b.last_heard["c"]


def test_a_closure_counts_before_its_far_end_has_been_asked_for():
    a, b, air = driven("a", 25, planar()), driven("b", 25), Air()
    air.meet(a, b)
    b.add_between(key("b", 3), key("a", 17), planar(0, -2), NOISE)
    air.meet(b, seconds=1)
    assert close(b.poses[3], planar(17, 2), 1e-2)


def test_one_range_does_not_make_a_shared_frame():
    a, b, air = driven("a", 12), driven("b", 12), Air()
    a.add_range(key("a", 2), key("b", 2), 3.0, 0.01)
    air.meet(a, b)
    assert a.aligned == []
    a.add_sighting(key("a", 5), key("b", 5), [0, 3], 0.01)
    a.add_sighting(key("a", 11), key("b", 11), [0, 3], 0.01)
    air.meet(a, b)
    assert a.aligned == ["b"]
    assert close(b.poses[0], planar(0, 3), 1e-2)


def test_fixes_in_utm_coordinates_place_a_teammate():
    a, b, air, east, north = driven("a", 30), driven("b", 12), Air(), 6.9e5, 5.3e6
    for index in range(0, 31, 3):
        a.add_position_prior(key("a", index), [east, north + index], 0.25)
    b.add_between(key("b", 0), key("a", 8), planar(), NOISE)
    air.meet(a, b, seconds=25)
    assert close(b.poses[0], planar(east, north + 8, np.pi / 2), 1e-2)


def test_a_verdict_is_reversed_by_later_evidence():
    a, b, air = driven("a", 30), driven("b", 30), Air()
    a.add_between(key("a", 2), key("b", 2), planar(9, 9, 1), NOISE)
    air.meet(a, b)
    assert a.rejected == []
    a.add_between(key("a", 20), key("b", 20), planar(0, 2), NOISE)
    air.meet(a, b)
    assert a.rejected == [31]
    b.add_between(key("b", 22), key("a", 22), planar(0, -2), NOISE)
    b.add_between(key("b", 23), key("a", 23), planar(0, -2), NOISE)
    air.meet(a, b)
    assert (a.rejected, b.rejected) == ([30], [])
    assert close(b.poses[0], planar(0, 2), 1e-2)


def test_two_false_closures_cannot_vouch_for_each_other():
    """The true ones are far enough away to be met by bending the odometry."""
    a, b, air = driven("a", 90), driven("b", 90), Air()
    tight = [1e-4, 1e-4, 1e-8]
    a.add_between(key("a", 2), key("b", 2), planar(0, 10), tight)
    b.add_between(key("b", 2), key("a", 2), planar(0, -10), tight)
    air.meet(a, b)
    for index in range(60, 90):
        a.add_between(key("a", index), key("b", index), planar(0, 2), NOISE)
    air.meet(a, b, seconds=40)
    assert (a.rejected, b.rejected) == ([90], [90])
    assert close(b.poses[0], planar(0, 2), 1e-2)


def test_overturned_closures_leave_no_whole_turn_in_a_loop():
    """Each group outvotes the last, and turns the newest pose on by a third of a circle."""
    robot, air = Robot("a", group="SE2"), Air()
    for step in range(50):
        robot.add_between(key("a", step), key("a", step + 1), planar(), 0.02)
    for votes, angle in [(1, 2.1), (3, 4.2), (7, 0.0)]:
        # Exact copies would count once.
        for vote in range(votes):
            robot.add_between(key("a", 0), key("a", 50), planar(1e-5 * vote, angle=angle), 1e-3)
        air.meet(robot)
    assert robot.rejected == [50, 51, 52, 53]
    assert close(robot.poses[25], planar(), 1e-3)


def test_interior_measurements_change_no_byte_count():
    """Five measurements for each, with five times the variance, are summed up as one is."""
    sent = []
    for copies in (1, 5):
        a, b, air = driven("a", 60), driven("b", 1), Air()
        for copy, index in product(range(copies), range(25)):
            seen = planar(30 + 1e-3 * (copy - copies // 2))
            a.add_between(key("a", index), key("a", index + 30), seen, copies * 0.1)
        air.meet(a, b)
        assert a.measurement_count == 60 + 25 * copies
        sent.append(a.bytes_sent)
        assert not any(record[0] == 4 for record in a._records.own.newest)
    assert sent[1] == pytest.approx(sent[0], rel=0.02)


def along_a_line(first, second, wanted):
    return (torch.linalg.inv(first) @ second)[:, :2, 2] - wanted


def test_a_users_own_factor_may_reach_a_teammate():
    a, b, air = driven("a", 12), driven("b", 12), Air()
    for index in (1, 5, 12):
        a.add_factor(along_a_line, [key("a", index), key("b", index)], [0.0, 4.0], 1e-3)
    air.meet(a, b, seconds=25)
    assert close(b.poses[0], planar(0, 4), 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((key("a", 1), key("a", 2), np.full((3, 3), np.nan), 1.0), "NaN"),
        ((key("a", 1), key("a", 2), np.eye(4), 1.0), "shape"),
        ((key("a", 1), key("a", 2), np.diag([1, -1, 1]), 1.0), "SE2"),
        ((key("a", 1), key("a", 2), planar(1e14), 1.0), "above"),
        ((key("a", 1), key("a", 2), planar(), -1.0), "positive definite"),
        ((key("a", 1), key("a", 2), planar(), 1e-200), "information is above"),
        ((key("a", 1), key("a", 1), planar(), 1.0), "itself"),
        ((key("b", 1), key("c", 2), planar(), 1.0), "no pose of its own"),
        ((key("a", 1), 7, planar(), 1.0), "not a symbol"),
        ((0, key("a", 1), planar(), 1.0), "not a symbol"),
        ((key("a", 1), "b2", planar(), 1.0), "integers"),
    ],
)
def test_a_bad_measurement_is_refused_and_changes_nothing(arguments, message):
    robot = driven("a", 1)
    with pytest.raises(InputError, match=message):
        robot.add_between(*arguments)
    assert (robot.measurement_count, len(robot.keys)) == (1, 2)


def test_indefinite_information_is_refused():
    with pytest.raises(InputError, match="negative eigenvalue"):
        driven("a", 0).add_prior(key("a", 0), planar(), information=2 - np.eye(3))


@pytest.mark.parametrize(
    "options",
    [{"name": "7"}, {"name": "a0"}, {"name": "abc"}, {"mtu": 60}, {"bandwidth": 0}, {"team": 3}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Robot(**{"name": "a"} | options)


def test_a_clock_that_is_set_back_does_not_stop_the_robot():
    a, b, air = driven("a", 12), driven("b", 12), Air()
    air.now = 1e9
    air.meet(a, b, seconds=1)
    a.add_between(key("a", 1), key("b", 1), planar(), NOISE)
    air.now = 0.0
    air.meet(a, b)
    assert b.aligned == ["a"]
    with pytest.raises(InputError, match="finite"):
        a.update(float("nan"))


def test_one_distant_fix_leaves_the_team_one_steady_frame():
    a, b, air = driven("a", 12), driven("b", 12), Air()
    a.add_position_prior(key("a", 3), [50, 50], 0.1)
    b.add_between(key("b", 1), key("a", 1), planar(0, 3), NOISE)
    air.meet(a, b)
    assert close(a.poses[0], planar(47, 50), 1e-3)
    assert close(b.poses[0], planar(47, 47), 1e-3)


def test_a_closure_that_comes_before_the_odometry_is_still_judged():
    robot, air = driven("a", 12, planar()), Air()
    robot.add_between(key("a", 2), key("a", 15), planar(0, 1), NOISE)
    for step in range(12, 16):
        air.meet(robot, seconds=1)
        robot.add_between(key("a", step), key("a", step + 1), planar(1), [1e-3, 1e-3, 1e-5])
    air.meet(robot, seconds=1)
    assert (robot.rejected, robot.newest_key) == ([13], key("a", 16))
    assert close(robot.newest_pose, planar(16), 1e-3)


def test_a_gap_in_the_odometry_is_no_jump_and_closes_when_it_is_filled():
    robot, air = driven("a", 5, planar(100, 100)), Air()
    robot.add_between(key("a", 6), key("a", 7), planar(1), NOISE)
    for _ in range(2):
        assert close(robot.newest_pose, planar(106, 100), 1e-6)
        assert robot.covariance.diagonal().min() > 1e9
        air.meet(robot, seconds=1)
    assert "nothing joins a6" in robot.warnings[0]
    robot.add_between(key("a", 5), key("a", 6), planar(1), NOISE)
    air.meet(robot, seconds=1)
    assert (robot.warnings, robot.newest_key) == ([], key("a", 7))
    assert close(robot.newest_pose, planar(107, 100), 1e-6)
    assert close(robot.odometry_to_team, planar(100, 100), 1e-6)


def test_a_teammates_closure_counts_once_the_pose_that_it_names_has_come():
    a, b, air = driven("a", 5, planar(9)), driven("b", 2), Air()
    a.add_between(key("a", 2), key("b", 3), planar(), NOISE)
    air.meet(a, b, seconds=25)
    b.add_between(key("b", 2), key("b", 3), planar(1), NOISE)
    air.meet(a, b, seconds=3)
    assert (a.aligned, b.aligned) == (["b"], ["a"])


def test_a_landmark_that_is_used_as_a_pose_is_not_passed_over_in_silence():
    robot = driven("a", 1)
    robot.add_range(key("l", 0), key("a", 0), 2.0, 1.0)
    robot.update(0.0)
    assert (robot.landmark_keys.tolist(), robot.warnings) == ([key("l", 0)], [])
    with pytest.raises(InputError, match="is a point"):
        robot.add_between(key("a", 0), ord("#") << 56, planar(), 1.0)
    robot.add_between(key("a", 0), key("l", 1), planar(), 1.0)
    assert "l1 is used as a pose" in robot.warnings[0]


def test_a_closure_of_any_span_near_the_newest_pose_can_be_summed_up():
    a, b, air = driven("a", 19, planar()), driven("b", 1), Air()
    for first in range(18):
        a.add_between(key("a", first), key("a", 19), planar(19 - first), NOISE)
    b.add_between(key("b", 0), key("a", 0), planar(0, 2), NOISE)
    air.meet(a, b)
    assert close(b.poses[0], planar(0, -2), 1e-3)


@pytest.mark.parametrize("glitch", [1.7e18, 1e308, -1e308, 0.0])
def test_one_wrong_reading_of_the_clock_changes_nothing_afterwards(glitch):
    a, b, air = driven("a", 12), driven("b", 12), Air()
    air.now = 1.7e9
    air.meet(a, b)
    a.update(glitch)
    a.add_between(key("a", 1), key("b", 1), planar(0, 2), NOISE)
    air.meet(a, seconds=1)
    assert a.last_heard["b"] <= air.now
    air.meet(a, b, seconds=30)
    assert a.settled and b.settled
    assert close(b.poses[0], planar(0, 2), 1e-3)
    assert air.now - 2 < a.last_heard["b"] <= air.now


def from_base(poses, distance):
    return poses[:, :2, 2].square().sum(1).sqrt() - distance


def root_of_y(poses, wanted):
    return (poses[:, 1, 2] - 1).sqrt() - wanted


def endless(poses, _):
    return 1 / poses[:, 1, 2]


def beyond_nine(poses, wanted):
    return (poses[:, 0, 2] - wanted).where(poses[:, 0, 2] > 9, torch.nan)


@pytest.mark.parametrize(
    ("residual", "index", "robust"),
    [(from_base, 0, True), (root_of_y, 3, True), (endless, 3, False), (beyond_nine, 10, False)],
)
def test_a_factor_that_is_not_finite_is_named_and_the_rest_is_solved(residual, index, robust):
    a, b, air = Robot("a", group="SE2", robust=robust), driven("b", 2), Air()
    a.add_prior(key("a", 0), planar(), 1e-6)
    a.add_factor(residual, [key("a", index)], 8.0, 100.0)
    for step in range(10):
        a.add_between(key("a", step), key("a", step + 1), planar(1), 0.1)
    a.add_between(key("a", 0), key("a", 10), planar(8), 1e-6)
    b.add_between(key("b", 0), key("a", 5), planar(), NOISE)
    air.meet(a, b, seconds=40)
    assert close(a.newest_pose, planar(8), 1e-3) and close(b.poses[0], planar(4), 1e-2)
    assert a.settled and a.covariance.isfinite().all()
    (warning,) = a.warnings
    assert f"measurement 1 ({residual.__name__} on a{index})" in warning


def test_a_factor_counts_again_once_its_slope_is_finite():
    robot, air = driven("a", 2), Air()
    robot.add_factor(from_base, [key("a", 0)], 2.0, 1.0)
    air.meet(robot)
    robot.add_prior(key("a", 0), planar(1), 1.0)
    air.meet(robot, seconds=25)
    assert close(robot.poses[0], planar(1.5), 1e-3) and "from_base" in robot.warnings[0]


def test_a_range_or_a_bearing_between_poses_in_one_place_stops_nothing():
    robot, air = driven("a", 10, planar(), robust=False), Air()
    robot.add_between(key("a", 10), key("a", 11), planar(), 1e-6)
    robot.add_range(key("a", 10), key("a", 11), 0.0, 1.0)
    robot.add_bearing(key("a", 10), key("a", 11), [1, 0], 1.0)
    robot.add_between(key("a", 0), key("a", 10), planar(9), 1e-8)
    air.meet(robot, seconds=25)
    assert close(robot.newest_pose, planar(9), 1e-2) and not robot.warnings
