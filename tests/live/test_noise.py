"""A robot finds its own noise while it drives."""

import numpy as np
import pytest
from crew import Air, driven, key, planar, settled

import deepcord
from deepcord.evaluation.noise import misstated
from deepcord.replay import Log, Radio, RobotTeam, play
from deepcord.synthetic.missions import mission

ODOMETRY = [0.03, 0.03, 0.005]


def test_a_driving_team_wins_back_what_wrong_covariances_lose():
    true, false = mission(group="SE2", poses=900, robots=3, loop_density=2, outliers=0.1, seed=3)
    errors = []
    for graph, noise in ((true, None), *((misstated(true, 30, 1), x) for x in (None, "estimate"))):
        log = Log.of(graph, false)
        errors.append(play(log, team := RobotTeam(log, Radio(), noise=noise), 30).final_error)
        assert (team.robots[0].noise is None) == (noise is None)
    assert errors[2] < 1.2 * errors[0] < errors[1] / 2
    assert all(robot.settled for robot in team.robots) and team.rejected[false].mean() > 0.95
    assert team.robots[0].noise[0]["found"] == pytest.approx(ODOMETRY, rel=0.4)


def test_one_robot_may_estimate_while_its_teammate_trusts():
    log = Log.of(mission(group="SE2", poses=400, robots=2, seed=3)[0])
    team = RobotTeam(log, Radio())
    team.robots[0] = deepcord.Robot("a", **team.options | {"noise": "estimate"})
    assert team.settle(120, stride=5) and team.robots[0].aligned == ["b"]
    assert team.robots[0].noise is not None and settled(log).robots[0].noise is None


def lone_robot(**options):
    """One that has been given no covariance, and has solved."""
    graph = mission(group="SE2", poses=800, robots=1, loop_density=2, seed=3)[0]
    robot = deepcord.Robot("a", group="SE2", **options)
    for edge in np.flatnonzero(~graph.priors):
        robot.add_between(*graph.keys[graph.factors.edges[edge]], graph.factors.measurements[edge])
    Air().meet(robot, seconds=60)
    return robot


def test_estimation_is_the_default_without_a_covariance():
    robot = lone_robot()
    assert robot.settled and robot.noise[0]["class"] == "odometry"
    assert robot.noise[0]["found"] == pytest.approx(ODOMETRY, rel=0.4)
    assert lone_robot(noise="stated").noise is None and driven("a", 3).noise is None


def test_new_odometry_has_the_estimated_noise_at_once():
    robot = lone_robot()
    before = float(robot.covariance[2, 2])
    robot.add_between(key("a", 799), key("a", 800), planar(1))
    assert float(robot.covariance[2, 2]) - before == pytest.approx(robot.noise[0]["found"][2] ** 2)


def test_the_estimate_outlasts_a_restart(tmp_path):
    with lone_robot(storage=tmp_path / "a.db") as robot:
        before = robot.noise
    with deepcord.Robot("a", group="SE2", storage=tmp_path / "a.db") as robot:
        assert robot.noise == before
    with deepcord.Robot("a", group="SE2", storage=tmp_path / "a.db", noise="stated") as robot:
        robot.add_between(key("a", 799), key("a", 800), planar(1))
        assert robot.noise is None and robot.covariance[2, 2] > 0.1**2


def test_an_unknown_choice_is_refused():
    with pytest.raises(deepcord.InputError, match="stated, estimate"):
        deepcord.Robot("a", noise="guess")
