"""Robots in contact take the solver's rounds to the optimum, and stay there."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from crew import Air, close, driven, excess, finished, key, planar, settled

import deepcord
from deepcord.graph import Batch, Partition, Problem, Reach
from deepcord.policy import Schedule, tuned_schedule
from deepcord.policy.schedule import TwoLevelSchedule
from deepcord.replay import Radio, RobotTeam
from deepcord.replay.protocol import Tick
from deepcord.synthetic.sensors import with_sensors


def grid(**options):
    return deepcord.generate("grid", **{"group": "SE2", "poses": 90, "robots": 3} | options)


def disagreeing_pair(**options):
    """Two straight drives, whose closures do not quite fit."""
    a, b = driven("a", 24, **options), driven("b", 24, **options)
    for index in (1, 8, 15, 22):
        b.add_between(key("a", index), key("b", index), planar(0.02 * (index % 3), 2), 1e-3)
    return a, b


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_covariances_does_not_matter(scale):
    graph = finished(grid()).graph
    log = finished(graph.with_information(scale * graph.factors.information))
    team = settled(log)
    assert not team.rejected.any() and abs(excess(log.graph, team.robots)) < 1e-6


def test_the_shipped_policy_needs_fewer_rounds_than_fixed_gains():
    log = finished(grid(poses=240))
    learned, fixed = settled(log), settled(log, policy=tuned_schedule(True, 2))
    assert 0 < learned.robots[0].rounds <= 0.8 * fixed.robots[0].rounds
    assert abs(excess(log.graph, fixed.robots)) < 1e-6


def test_what_is_no_policy_is_refused():
    with pytest.raises(deepcord.InputError, match="policy must"):
        deepcord.Robot("a", policy=3)


@pytest.mark.parametrize("sensors", [{}, {"landmarks": 6, "ranges": 20}])
def test_robots_learn_their_two_hop_views_by_messages(sensors):
    class Watched(TwoLevelSchedule):
        reach, reads_ghost_velocity = Reach(hops=2), True

        def init(self, views):
            seen[int(views.robots[0])] = views

    def structure(views):
        poses = views.keys[~(views.anchors | views.points).numpy()]
        return len(views.keys), len(poses), len(views.factors), len(views.halo), len(views.shared)

    graph, seen = grid(poses=60, robots=4, loop_density=2), {}
    log = finished(with_sensors(graph, np.random.default_rng(0), **sensors) if sensors else graph)
    policy = Watched(1.0, 4)
    wide, narrow = (
        settled(log, policy=x, robust=False) for x in (policy, TwoLevelSchedule(1.0, 4))
    )
    assert abs(excess(log.graph, wide.robots)) < 1e-6
    sent = [sum(robot.bytes_sent for robot in team.robots) for team in (wide, narrow)]
    assert sent[0] > 1.2 * sent[1] and len(seen) == 4
    if not sensors:
        problem = Problem(log.graph, Partition.of(log.graph), log.graph.poses)
        for robot, views in seen.items():
            assert structure(views) == structure(Batch.of([problem], policy.reach, robot).views)


def test_robots_reach_the_optimum_with_the_papers_network():
    log = finished(grid(poses=40, robots=2))
    team = settled(log, seconds=600, policy="gps_se3")
    assert team.robots[0].rounds and abs(excess(log.graph, team.robots)) < 1e-5


def test_robots_take_the_levels_that_their_policy_was_trained_at():
    class Watched(Schedule):
        levels = 1

        def forward(self, observation, memory):
            cycles.append(observation.cycle)
            return super().forward(observation, memory)

    cycles, pair = [], disagreeing_pair(policy=Watched(mass=1.3, step=1.0, damping=0.6))
    Air().meet(*pair, seconds=120)
    assert all(robot.settled for robot in pair) and set(cycles) == {None}


@pytest.mark.parametrize(
    ("policy", "fits"), [(tuned_schedule(True, 2), True), ("adaptive_1", False), ("gps_se3", False)]
)
def test_robots_whose_rounds_would_not_fit_together_refuse_each_others_packets(policy, fits):
    a, b = driven("a", 3), driven("b", 3, policy=policy)
    assert [b.receive(packet) for _, packet in a.update(0)] == [fits]
    assert b.dropped["other_team"] == (not fits)


def test_robots_refine_while_they_drive_and_keep_the_result_when_they_part():
    still, air = disagreeing_pair(), Air()
    air.meet(*still, seconds=25)
    assert all(robot.settled for robot in still)
    a, b = disagreeing_pair()
    for step in range(24, 60):
        for robot in (a, b):
            robot.add_between(key(robot.name, step), key(robot.name, step + 1), planar(1), 1e-3)
        air.meet(a, b, seconds=1)
    assert a.rounds and close(b.poses[:25], still[1].poses, 1e-5)
    assert close(b.poses[-1], b.poses[24] @ torch.from_numpy(planar(36)), 1e-9)
    before, rounds = b.poses, b.rounds
    air.meet(b, seconds=30)
    air.meet(a, b, seconds=20)
    assert b.settled and b.rounds == rounds and close(b.poses, before, 1e-12)


def test_settled_ends_with_a_new_closure_at_either_robot():
    (a, b), air = disagreeing_pair(), Air()
    air.meet(a, b, seconds=25)
    rounds = b.rounds
    a.add_between(key("a", 5), key("b", 5), planar(0.05, 2), 1e-3)
    assert b.settled and not a.settled
    air.meet(a, b, seconds=1)
    assert not b.settled
    air.meet(a, b, seconds=35)
    assert a.settled and b.settled and b.rounds > rounds


def test_a_thin_radio_only_slows_the_rounds():
    log = finished(grid(poses=240, loop_density=3))
    team = RobotTeam(log, Radio(bandwidth=600, mtu=120), robust=False)
    for tick in range(3000):
        due = np.arange(log.graph.edge_count * (not tick))
        team.step(Tick(tick, due, ~np.eye(3, dtype=bool)))
        if tick > 20 and all(robot.settled for robot in team.robots):
            break
    assert abs(excess(log.graph, team.robots)) < 1e-6


def test_a_robot_finds_the_rate_of_a_thin_radio():
    log, radio = finished(grid(poses=900, loop_density=3)), Radio(bandwidth=3000, buffer=2.0)
    teams = [
        settled(log, seconds=300, radio=radio, stride=1, bandwidth=bandwidth, robust=False)
        for bandwidth in (radio.bandwidth, 100_000)
    ]
    told, untold = (sum(robot.bytes_sent for robot in team.robots) for team in teams)
    assert untold < 1.5 * told and len(teams[1].updates) < 1.5 * len(teams[0].updates)


def test_a_neighbour_that_cannot_hear_does_not_hold_a_robot_back():
    a, deaf, b = driven("a", 3000), driven("c", 1), driven("b", 1)
    for now in np.arange(0, 12, 0.2):
        for sender, hearers in ((a, [b]), (deaf, [a]), (b, [a])):
            for _, packet in sender.update(now):
                assert all(hearer.receive(packet) for hearer in hearers)
    assert b._records.logs[a._owner].newest == a._records.own.newest


def test_a_robot_without_poses_relays_the_rounds():
    direct, air = disagreeing_pair(), Air()
    air.meet(*direct, seconds=25)
    (a, b), relay = disagreeing_pair(), deepcord.Robot("z", group="SE2")
    for now in np.arange(0, 60, 0.5):
        for sender, hearers in ((a, [relay]), (relay, [a, b]), (b, [relay])):
            for _, packet in sender.update(now):
                assert all(hearer.receive(packet) for hearer in hearers)
    assert a.settled and b.settled and b.rounds and close(b.poses, direct[1].poses, 1e-5)


@pytest.mark.parametrize("seconds", [5, 30])
def test_a_team_that_meets_only_in_pairs_converges(seconds):
    log = finished(grid())
    team, pairs = RobotTeam(log, Radio()), [(0, 1), (1, 2), (0, 2)]
    for second in range(180):
        near = np.zeros((3, 3), dtype=bool)
        near[pairs[second // seconds % 3]] = True
        due = np.arange(log.graph.edge_count * (not second))
        team.step(Tick(5 * second, due, near | near.T))
    assert abs(excess(log.graph, team.robots)) < 1e-3


def test_tracking_stays_bounded_where_summaries_misjudge_the_stiffness(monkeypatch):
    monkeypatch.setattr("deepcord.robot.refining.refiner.Refiner.work", lambda _: None)
    log = finished(grid(poses=600, anisotropy=30, loop_density=3))
    team = RobotTeam(log, Radio(loss=0), robust=False, effort=1.0)
    for tick in range(30):
        due = np.arange(log.graph.edge_count * (not tick))
        team.step(Tick(5 * tick, due, ~np.eye(3, dtype=bool)))
    assert excess(log.graph, team.robots) < 10


def test_priors_in_utm_and_a_users_factor_between_robots():
    def apart(first, second, data):
        return (second[..., :2, 2] - first[..., :2, 2]).norm(dim=-1, keepdim=True) - data

    world, builder = planar(4.5e5, 5.4e6, 2), deepcord.GraphBuilder("SE2")
    a, b = (deepcord.Robot(name, group="SE2") for name in "ab")
    for robot, side in ((a, 0), (b, 2)):
        for each in (robot, builder):
            each.add_prior(key(robot.name, 0), world @ planar(0, side), 1e-4)
            for step in range(12):
                ends = key(robot.name, step), key(robot.name, step + 1)
                each.add_between(*ends, planar(1), 1e-3)
    for each in (a, builder):
        each.add_factor(apart, [key("a", 12), key("b", 12)], [2.2], 1e-3)
    Air().meet(a, b, seconds=30)
    best = deepcord.solve(builder.build(), solver="central").poses
    assert a.settled and a.rounds and close(torch.cat([a.poses, b.poses]), best, 1e-3)


def test_a_log_that_arrives_a_pose_at_a_time_ends_at_the_optimum():
    log = finished(grid(anisotropy=10))
    ends = log.graph.factors.edges.numpy() % 30
    log = replace(log, seconds=ends.max(1).astype(float))
    team = RobotTeam(log, Radio())
    for second in range(130):
        team.step(Tick(5 * second, np.flatnonzero(log.seconds == second), ~np.eye(3, dtype=bool)))
    assert all(robot.settled for robot in team.robots)
    assert abs(excess(log.only(~team.rejected).graph, team.robots)) < 1e-6
