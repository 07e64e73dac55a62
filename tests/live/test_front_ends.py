"""What front ends really send: absolute odometry, repeats, retractions, reboots and lever arms."""

import threading
from itertools import pairwise

import numpy as np
import pytest
import torch
from crew import Air, close, driven, key, planar, settle

import deepcord
from deepcord.groups import GROUPS, SE2, SE3
from deepcord.interop.gtsam_values import element_of, insert_point
from deepcord.replay import Log
from deepcord.synthetic.missions import mission

gtsam = pytest.importorskip("gtsam")
NOISE = [1e-3, 1e-3, 1e-5]


def robot(name="a", **options):
    return deepcord.Robot(name, group="SE2", **options)


def circle(steps, radius=10.0):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)[np.arange(steps) % 40]
    return [planar(radius * np.sin(x), radius * (1 - np.cos(x)), x) for x in angles]


def between(first, second):
    return np.linalg.inv(first) @ second


@pytest.mark.parametrize("group", GROUPS.values(), ids=GROUPS)
def test_absolute_odometry_in_any_form_gives_the_path_and_the_transform(group):
    twists = torch.from_numpy(0.1 * np.random.default_rng(0).standard_normal((6, group.dof)))
    poses, a = group.exp(twists), deepcord.Robot("a", group=group)
    forms = lambda x: x, lambda x: group.pack(x).tolist(), lambda x: element_of(group, x.numpy())
    for index, pose in enumerate(poses):
        assert (
            a.add_odometry(key("a", 7 * index), forms[index % 3](pose), 1e-4, 5.0 + index) == index
        )
        assert close(a.odometry_to_team @ pose, a.newest_pose, 1e-9)
        Air().meet(a, seconds=3)
    assert close(a.poses, group.between(poses[0], poses), 1e-9)
    assert a.stamps.tolist() == [5, 6, 7, 8, 9, 10] and a.noise is None and not a.warnings


def test_keyframes_are_chosen_only_on_request_and_add_up_their_steps():
    every, some = robot(), robot(keyframe_distance=1.0, keyframe_angle=0.5)
    poses = [planar(0.3 * step) for step in range(9)] + [planar(2.4, 0, 0.6)]
    for each in (every, some):
        numbers = [each.add_odometry(key("a", k), pose, NOISE) for k, pose in enumerate(poses)]
    assert numbers == [0, None, None, None, 1, None, None, None, 2, 3] and len(every.keys) == 10
    assert close(some.covariance, every.covariance, 1e-12)


def test_odometry_out_of_order_or_of_another_robot_is_refused():
    a = robot()
    for index in (0, 5):
        a.add_odometry(key("a", index), planar(index))
    for arguments, words in [
        ((key("a", 3), planar(3)), "keys' order"),
        ((key("a", 5), planar(9)), "another pose"),
        ((key("b", 6), planar(6)), "no pose of robot a"),
        ((key("a", 6), planar(6), 1.0, -1), "stamp"),
        ((key("a", 6), [0, np.nan, 0]), "NaN"),
    ]:
        with pytest.raises(deepcord.InputError, match=words):
            a.add_odometry(*arguments)
    assert a.measurement_count == 2 and a.add_odometry(key("a", 5), planar(5)) == 1


def test_a_closure_between_successive_poses_can_be_rejected():
    a = driven("a", 30)
    for index in range(0, 24, 3):
        a.add_closure(key("a", index), key("a", index + 5), planar(5), 1e-3)
    false = a.add_closure(key("a", 10), key("a", 11), planar(8, 3), 1e-3)
    settle(Air(), a)
    assert a.rejected == [false] and close(a.newest_pose, planar(30), 1e-6)


def team_with(*closures, **options):
    """Two robots side by side. Each closure is a maker's name, two keys and a measurement."""
    robots = {"a": driven("a", 20, **options), "b": driven("b", 20), "z": robot("z")}
    for index in (0, 20):
        robots["a"].add_closure(key("a", index), key("b", index), planar(0, 2), 1e-2)
    numbers = [robots[maker].add_closure(*rest, 1e-2) for maker, *rest in closures]
    settle(air := Air(), *robots.values())
    return robots, numbers, air


def relative(robots):
    return SE2.between(robots["a"].poses[0], torch.cat([robots[x].poses for x in "ab"]))


PULL = key("a", 10), key("b", 10), planar(0.1, 2.2, 0.02)
TURNED = PULL[1], PULL[0], np.linalg.inv(PULL[2])


@pytest.mark.parametrize(
    "copies",
    [
        [("a", *PULL)] * 5,
        [("a", *PULL), ("a", *TURNED)],
        [("b", *TURNED), ("a", *PULL)],
        [("z", *PULL)],
        [("z", *PULL), ("b", *PULL)],
    ],
    ids=["five times", "turned round", "both robots", "a station", "a station too"],
)
def test_a_closure_counts_once_whoever_reports_it(copies):
    once, without = (relative(team_with(*each)[0]) for each in ([("a", *PULL)], []))
    robots, numbers, _ = team_with(*copies)
    assert close(relative(robots), once, 1e-4) and not close(once, without, 1e-2)
    assert len(set(zip(numbers, next(zip(*copies, strict=True)), strict=True))) == len(
        {x[0] for x in copies}
    )


def test_a_stations_false_closure_is_rejected():
    false = key("a", 4), key("b", 17), planar(0, 2)
    true = [("z", key("a", k), key("b", k), planar(0, 2)) for k in range(2, 20, 3)]
    robots, numbers, _ = team_with(*true, ("z", *false))
    assert robots["z"].rejected == numbers[-1:]
    assert close(relative(robots)[-1], planar(20, 2), 1e-4)


@pytest.mark.parametrize("maker", "abz")
def test_a_retraction_holds_for_the_team_its_copies_and_a_restart(maker, tmp_path):
    without, file = relative(team_with()[0]), tmp_path / "a.robot"
    robots, numbers, air = team_with((maker, *PULL), ("b", *TURNED), storage=file)
    robots[maker].retract(numbers[0])
    settle(air, *robots.values())
    assert close(relative(robots), without, 1e-6)
    robots["a"].close()
    robots["a"] = robot(storage=file)
    assert robots[maker].add_closure(*PULL, 1e-2) == numbers[0]
    settle(air, *robots.values())
    assert close(relative(robots), without, 1e-6)


def test_retracted_closures_leave_a_mission_at_the_optimum_without_them():
    graph = mission(group="SE2", poses=180, robots=3, loop_density=2, seed=1)[0]
    log = Log.of(graph)
    robots = [robot(name) for name in log.names]
    calls = [(robots[log.makers[x]], *log.call(x)) for x in range(graph.edge_count)]
    numbers = [getattr(each, f"add_{name}")(**arguments) for each, name, arguments in calls]
    settle(air := Air(), *robots)
    retracted = np.arange(graph.edge_count) >= graph.edge_count - 12
    for edge in np.flatnonzero(retracted):
        calls[edge][0].retract(numbers[edge])
    settle(air, *robots)
    rest = graph.with_edges(~retracted)
    least = deepcord.solve(rest, solver="central", robust=False, tolerance=1e-12).cost
    assert rest.cost(torch.cat([each.poses for each in robots])) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("number", [-1, 99, 1.0, None, True])
def test_only_a_measurements_number_can_be_retracted(number):
    with pytest.raises(deepcord.InputError, match="not the number"):
        driven("a", 3).retract(number)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reboots", [False, True])
def test_a_new_odometry_frame_survives_a_false_relocalisation(seed, reboots, tmp_path):
    random, truth, air = np.random.default_rng(seed), circle(75), Air()
    a, reference = robot(storage=tmp_path / "a"), gtsam.NonlinearFactorGraph()
    model = gtsam.noiseModel.Diagonal.Variances(np.array(NOISE))

    def measured(first, second):
        error = planar(*random.normal(0, np.sqrt(NOISE)))
        step = between(truth[first], truth[second]) @ error
        reference.add(gtsam.BetweenFactorPose2(first, second, element_of(SE2, step), model))
        return step

    in_odom = None
    for index in range(75):
        if index == 50:
            a.restart_odometry()
            assert close(a.odometry_to_team, a.newest_pose, 1e-12)
            if reboots:
                a.close()
                a = robot(storage=tmp_path / "a")
        in_odom = planar(3, 1, 0.5) if index in (0, 50) else in_odom @ measured(index - 1, index)
        a.add_odometry(key("a", index), in_odom, NOISE)
        if index == 51:
            false = a.add_closure(key("a", 30), key("a", index), planar(0.2), NOISE)
        if index in (40, 44, 48, 56, 60, 64, 68):
            a.add_closure(key("a", index - 40), key("a", index), measured(index - 40, index), NOISE)
        air.meet(a, seconds=1)
    settle(air, a)
    reference.addPriorPose2(0, gtsam.Pose2(), model)
    values = gtsam.Values()
    for index, pose in enumerate(truth):
        values.insert(index, element_of(SE2, pose))
    best = gtsam.LevenbergMarquardtOptimizer(reference, values).optimize()
    poses = np.array([best.atPose2(index).matrix() for index in range(75)])
    assert a.rejected == [false] and close(a.poses, poses, 0.01)
    assert close(a.odometry_to_team, poses[-1] @ np.linalg.inv(in_odom), 0.01)


def test_a_front_end_may_send_all_again_with_its_restarts(tmp_path):
    def send(a, count):
        for index in range(count):
            if index == 3:
                a.restart_odometry()
            a.add_odometry(key("a", index), planar(index % 3 + index // 6 * 3), NOISE)

    for count in (5, 5, 7):
        with robot(storage=tmp_path / "a") as a:
            send(a, count)
            poses = a.poses
    assert a.measurement_count == 7 and close(
        poses[:, 0, 2], np.array([0, 1, 2, 2, 3, 4, 5.0]), 1e-9
    )


def test_relative_odometry_counts_from_the_identity_after_a_restart():
    a = driven("a", 5)
    a.restart_odometry()
    a.add_between(key("a", 6), key("a", 7), planar(1), NOISE)
    assert close(a.odometry_to_team @ torch.from_numpy(planar(1)), a.newest_pose, 1e-12)


def test_the_transform_is_read_while_another_thread_holds_the_robot():
    a, found = driven("a", 5, start=planar(4, 2)), []
    Air().meet(a)
    with a.lock:
        (reader := threading.Thread(target=lambda: found.append(a.odometry_to_team))).start()
        reader.join(30)
        assert close(found[0], planar(4, 2), 1e-9)


def with_lever_arms(group):
    """A GTSAM graph of one robot with an antenna, and values near its optimum."""
    random, d = np.random.default_rng(0), group.space_dim
    poses = [
        element_of(group, x)
        for x in group.exp(torch.tensor(random.normal(size=(8, group.dof)))).numpy()
    ]
    keys, graph, values = (
        [key("a", x) for x in range(8)],
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
    )
    noise, arm = gtsam.noiseModel.Isotropic.Sigma, np.array([0.5, -0.3, 1.0])[:d]
    sensor, beacon = (
        element_of(group, np.eye(d + 1) + np.pad(arm[:, None], ((0, 1), (d, 0)))),
        np.full(d, 4.0),
    )
    insert_point(values, key("l", 0), beacon)
    graph.add(getattr(gtsam, f"PriorFactorPoint{d}")(key("l", 0), beacon, noise(d, 0.1)))
    graph.add(getattr(gtsam, f"PriorFactorPose{d}")(keys[0], poses[0], noise(group.dof, 0.1)))
    for (u, first), (v, second) in pairwise(zip(keys, poses, strict=True)):
        graph.add(
            getattr(gtsam, f"BetweenFactorPose{d}")(
                u, v, first.between(second), noise(group.dof, 0.1)
            )
        )
        apart = first.compose(sensor).range(second.translation()) + random.normal(0, 0.1)
        graph.add(
            getattr(gtsam, f"RangeFactorWithTransformPose{d}")(u, v, apart, noise(1, 0.1), sensor)
        )
    for each, pose in zip(keys, poses, strict=True):
        values.insert(each, pose)
        distance = pose.compose(sensor).range(beacon) + random.normal(0, 0.1)
        ranged = getattr(gtsam, f"RangeFactorWithTransform{d}D")
        graph.add(ranged(each, key("l", 0), distance, noise(1, 0.1), sensor))
        if group is SE3:
            fix = pose.transformFrom(arm) + random.normal(0, 0.1, 3)
            graph.add(gtsam.GPSFactorArm(each, fix, arm, noise(3, 0.1)))
    return graph, values


@pytest.mark.parametrize("group", [SE2, SE3], ids=["SE2", "SE3"])
def test_gtsams_lever_arms_hold_in_a_graph_a_file_and_a_robot(group, tmp_path):
    factors, values = with_lever_arms(group)
    best = 2 * factors.error(gtsam.LevenbergMarquardtOptimizer(factors, values).optimize())
    graph = deepcord.from_gtsam(factors, values)
    assert graph.cost(graph.poses) == pytest.approx(2 * factors.error(values))
    deepcord.write_g2o(tmp_path / "arms.g2o", graph)
    assert "DEEPCORD_FORMAT 3" in (tmp_path / "arms.g2o").read_text()
    solution = deepcord.solve(deepcord.load(tmp_path / "arms.g2o"), robots=2)
    assert solution.cost == pytest.approx(best, rel=1e-4)
    again, found = deepcord.to_gtsam(solution)
    assert 2 * again.error(found) == pytest.approx(solution.cost)
    a = deepcord.Robot("a", group=group)
    numbers = a.add_gtsam(factors, values)
    assert a.add_gtsam(factors) == numbers == [*range(factors.size())]
    settle(Air(), a)
    assert graph.cost(a.poses, a.landmarks) == pytest.approx(best, rel=1e-4)


def test_ranges_between_two_antennas_join_two_robots():
    truth, arms = (
        {"a": circle(20), "b": [planar(5, -4, 1) @ x for x in circle(20, 6)]},
        ([0.5, 0.2], [-0.4, 0.6]),
    )
    robots, builder = [robot(name) for name in truth], deepcord.GraphBuilder("SE2")
    for each in robots:
        for index, pose in enumerate(truth[each.name]):
            for taker in (each, builder):
                taker.add_odometry(key(each.name, index), pose, NOISE)
    for u, v in [(x, (3 * x + step) % 20) for x in range(20) for step in (0, 7)]:
        ends = [truth[name][x] @ [*arm, 1] for name, x, arm in zip("ab", (u, v), arms, strict=True)]
        for taker in (robots[0], builder):
            distance = np.linalg.norm(np.subtract(*ends))
            taker.add_range(
                key("a", u), key("b", v), distance, 1e-4, lever_arm=arms[0], lever_arm_to=arms[1]
            )
    settle(Air(), *robots)
    for poses in (torch.cat([x.poses for x in robots]), deepcord.solve(builder.build()).poses):
        assert close(SE2.between(poses[0], poses[20:]), np.array(truth["b"]), 1e-3)


def test_a_gtsam_update_is_taken_whole_or_not_at_all_and_can_remove():
    a, noise = driven("a", 3), gtsam.noiseModel.Unit.Create(3)
    factors = gtsam.NonlinearFactorGraph()
    factors.add(gtsam.BetweenFactorPose2(key("a", 0), key("a", 3), gtsam.Pose2(3.5, 0, 0), noise))
    factors.add(gtsam.BetweenFactorPose2(key("b", 0), key("b", 1), gtsam.Pose2(), noise))
    with pytest.raises(deepcord.InputError, match="no pose of its own"):
        a.add_gtsam(factors)
    assert a.measurement_count == 3
    factors.remove(1)
    a.add_gtsam(gtsam.NonlinearFactorGraph(), remove=a.add_gtsam(factors))
    settle(Air(), a)
    assert a.measurement_count == 4 and close(a.newest_pose, planar(3), 1e-9)
