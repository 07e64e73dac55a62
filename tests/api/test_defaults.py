"""With no options, a solve uses the whole graph, rejects what is false, and stops."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from laps import ORIGIN, UTM, Laps, pose

import deepcord
from deepcord.cli import main
from deepcord.evaluation.spoiling import spoiled
from deepcord.io.jrl import outlier_labels

each_team = pytest.mark.parametrize("robots", [1, 3])


def by_frame(index):
    return 5 * index + index % 3


@each_team
@pytest.mark.parametrize(("true", "false"), [(0, 1), (1, 1), (3, 1), (5, 3), (30, 8), (1, 0)])
def test_false_closures_are_found_among_few_or_many(true, false, robots):
    Laps(120).odometry().closures(true).false_closures(false).assert_solved(robots)


@pytest.mark.parametrize("group", ["Sim3", "SL4"])
def test_false_closures_are_found_in_the_groups_of_dense_maps(group):
    graph, false = spoiled(deepcord.generate(group=group, poses=120, robots=2), 0.1, seed=0)
    solution = deepcord.solve(graph)
    assert solution.status == "converged" and np.array_equal(solution.rejected, false)


@each_team
@pytest.mark.parametrize("scale", [1e-4, 400])
@pytest.mark.parametrize(("true", "false"), [(1, 0), (3, 0), (15, 2)])
def test_covariances_may_be_far_off(scale, true, false, robots):
    Laps(120, scale=scale).odometry().closures(true).false_closures(false).assert_solved(robots)


@each_team
@pytest.mark.parametrize("false", [0, 5])
def test_keyframes_numbered_by_frame_keep_their_odometry(false, robots):
    Laps(120, key=by_frame).odometry().closures(20).false_closures(false).assert_solved(robots)


@each_team
@pytest.mark.parametrize("false_step", [39, None])
@pytest.mark.parametrize(("stride", "gap"), [(1, 1), (1, 1000), (5, 12), (5, 1000)])
def test_closures_outvote_a_false_step_across_a_gap(stride, gap, false_step, robots):
    laps = Laps(80, key=lambda index: stride * index + gap * (index > 39))
    laps.odometry(false_step).closures(10).assert_solved(robots)


@each_team
def test_closures_over_a_long_way_beat_biased_odometry(robots):
    Laps(900, lap=400).odometry(drift=0.25).closures(25).false_closures(3).assert_solved(robots)


@each_team
@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_robot_may_be_parked_for_most_of_its_poses(scale, robots):
    laps = Laps(120, parked=300, scale=scale)
    laps.odometry().closures(20).false_closures(3).assert_solved(robots)


def test_robots_may_draw_their_ids_from_one_counter():
    laps = Laps(120, key=lambda index: 2 * (index % 60) + index // 60)
    laps.odometry(without=[59]).closures(30).false_closures(4)
    laps.assert_solved(owners={key: "ab"[key % 2] for key in range(120)})


@pytest.mark.parametrize("fixed", [2, 10])
def test_only_one_robot_of_a_team_need_have_fixes(fixed):
    laps = Laps(180, frame=UTM).odometry(without=[59, 119]).closures(40).false_closures(4)
    laps.fixes(60 // fixed, until=60)
    laps.assert_solved(owners={key: "abc"[key // 60] for key in range(180)})


@each_team
def test_two_sightings_that_contradict_each_other_do_not_bend_the_map(robots):
    laps = Laps(80).odometry().closures(10)
    clean = deepcord.solve(laps.builder.build())
    laps.builder.add_sighting(3, 500, [1, 0], 1e-4)
    laps.builder.add_sighting(23, 500, [30, 0], 1e-4)
    solution = deepcord.solve(laps.builder.build(), robots=robots)
    assert solution.status == "converged" and solution.rejected[-2:].any()
    assert solution.cost == pytest.approx(clean.cost, rel=1e-5)


@pytest.mark.parametrize("closures", [2, 10])
def test_only_a_doubtful_mark_lets_consecutive_odometry_lose(closures):
    graph = Laps(80).odometry(false_step=39).closures(closures).builder.build()
    assert not deepcord.solve(graph).rejected[39]
    marked = replace(graph.factors, doubtful=torch.arange(graph.edge_count) == 39)
    assert np.flatnonzero(deepcord.solve(replace(graph, factors=marked)).rejected) == [39]


FALSE_FIXES = {
    "the first is null": lambda index, _: [0, 0] if index == 0 else None,
    "null until the lock": lambda index, _: [0, 0] if index < 60 else None,
    "null for most of the way": lambda index, _: [0, 0] if index < 120 else None,
    "multipath": lambda index, at: (
        at + np.array([25, (-1) ** (index // 10) * 20]) if index % 10 == 0 else None
    ),
    "a burst": lambda index, at: at + np.array([30, 0]) if 80 < index < 100 else None,
}


@each_team
@pytest.mark.parametrize("kind", FALSE_FIXES)
def test_false_fixes_neither_stay_nor_spoil_the_start(kind, robots):
    laps = Laps(200, lap=300, frame=UTM).odometry().fixes(2, FALSE_FIXES[kind])
    assert {row["kind"] for row in laps.assert_solved(robots).rejected_edges} == {"GPS fix"}


@each_team
@pytest.mark.parametrize("false", [0, 4])
def test_fixes_outvote_a_prior_that_only_held_the_gauge(false, robots):
    laps = Laps(200, frame=UTM).odometry().closures(20).false_closures(false).fixes(5)
    laps.prior(0, ORIGIN, covariance=1e-8).assert_solved(robots)


@each_team
def test_true_priors_outvote_a_false_one(robots):
    laps = Laps(200).odometry().prior(0, pose(9, 9, 1))
    for index in range(20, 200, 20):
        laps.prior(index)
    laps.assert_solved(robots)


@each_team
def test_many_priors_show_their_own_scale(robots):
    laps = Laps(200).odometry()
    for index in range(0, 200, 4):
        laps.prior(index)
    laps.prior(102, laps.truth[102] @ pose(1.5, 0, 0)).assert_solved(robots)


@pytest.fixture
def fixed_road(tmp_path):
    """A road that runs north by its twelve fixes, and a first pose that is fixed at `heading`."""

    def written(heading):
        lines = [f"VERTEX_SE2 {i} {5 * i} 0 {heading}" for i in range(12)] + ["FIX 0"]
        lines += [f"EDGE_SE2 {i} {i + 1} 5 0 0 1e4 0 0 1e4 0 1e4" for i in range(11)]
        lines += [f"EDGE_PRIOR_SE2_XY {i} 0 {5 * i} 4 0 4" for i in range(12)]
        (path := tmp_path / "road.g2o").write_text("\n".join(lines))
        return deepcord.load(path)

    return written


@each_team
@pytest.mark.parametrize("init", [None, "file", "tree"])
def test_fixes_outvote_a_fixed_pose(fixed_road, init, robots, tmp_path):
    solution = deepcord.solve(fixed_road(0), robots=robots, init=init)
    assert solution.cost < 1e-6 and solution.warnings == ()
    assert [(row["kind"], row["to"]) for row in solution.rejected_edges] == [("fixed pose", 0)]
    solution.save(tmp_path / "out")
    saved = deepcord.load(tmp_path / "out" / "solution.g2o")
    assert saved.cost(saved.poses) < 1e-6 and not saved.fixed[0]


def test_a_fixed_pose_stays_if_it_fits_or_everything_is_trusted(fixed_road):
    graph = fixed_road(np.pi / 2)
    solution = deepcord.solve(graph)
    assert solution.rejected_edges == [] and torch.equal(solution.poses[0], graph.poses[0])
    trusting = deepcord.solve(fixed_road(0), robust=False)
    assert (
        trusting.cost > 1e4 and "fixes pose 0 where its priors contradict" in trusting.warnings[0]
    )


@pytest.mark.parametrize("links", [{}, {"delay": 2, "drop": 0.1}], ids=["lockstep", "lossy"])
@pytest.mark.parametrize("robots", [1, 4])
def test_a_clean_graph_pays_next_to_nothing(robots, links):
    graph = deepcord.generate("sphere", poses=300, robots=robots, anisotropy=3)
    default, trusting = (deepcord.solve(graph, robust=each, **links) for each in (None, False))
    assert not default.rejected.any() and trusting.rejected is None
    assert default.rounds <= 1.1 * trusting.rounds
    assert default.bytes_sent <= 1.1 * trusting.bytes_sent
    assert default.cost == pytest.approx(trusting.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "model", "robust"),
    [
        ([], "full", True),
        (["--robust"], "full", True),
        (["--no-robust"], "full", False),
        (["--solver=central"], "full", True),
        (["--solver=cord"], "full", False),
        (["--solver=amm"], "chordal", False),
        (["--solver=cord", "--faithful"], "chordal", False),
        (["--solver=cord", "--faithful", "--model=full"], "full", False),
    ],
)
def test_each_method_has_its_own_defaults(options, model, robust, tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "laps.g2o", Laps(60).odometry().closures(5).builder.build())
    command = ["solve", str(tmp_path / "laps.g2o"), "--robots=2", "--rounds=3", "--json"]
    assert main([*command, *options]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["model"], summary["robust"]) == (model, robust)


def test_a_graph_under_the_full_model_has_a_chordal_certificate():
    graph = Laps(60).odometry().closures(5).prior(0).builder.build()
    certificate = deepcord.certify(graph, deepcord.solve(graph).poses)
    assert certificate.lower_bound == pytest.approx(certificate.local_minimum, rel=1e-4)
    with pytest.raises(deepcord.InputError, match="cannot take all"):
        with_fixes = Laps(60).odometry().fixes(10).builder.build()
        deepcord.certify(with_fixes, with_fixes.group.identity(60))


def test_a_team_does_not_crawl_where_edges_are_far_stiffer_in_some_directions():
    graph = deepcord.generate("sphere", poses=1500, robots=5, anisotropy=30, loop_density=3)
    solution, central = (deepcord.solve(graph, solver=each) for each in ("deepcord", "central"))
    assert solution.status == "converged" and solution.rounds < 80
    assert solution.cost == pytest.approx(central.cost, rel=1e-6)


@pytest.mark.parametrize("robots", [1, 5])
@pytest.mark.parametrize("name", ["manhattan/manhattan.g2o", "benchmarks/CSAIL.g2o"])
def test_public_graphs_with_uneven_noise_converge_soon(data_dir, name, robots):
    graph = deepcord.load(data_dir / name)
    solution = deepcord.solve(graph, robots=robots)
    assert solution.status == "converged" and solution.rounds <= 150
    assert solution.cost <= (1 + 1e-5) * deepcord.solve(graph, solver="central", robust=False).cost


def test_a_robot_alone_follows_the_curved_valley_of_a_long_chain():
    gtsam = pytest.importorskip("gtsam")
    graph = deepcord.load(gtsam.findExampleDataFile("w20000.txt"), model="chordal")
    solution = deepcord.solve(graph)
    assert solution.status == "converged" and solution.rounds <= 150
    assert solution.cost == pytest.approx(42.35644, rel=1e-5)
    assert solution.parameters.shape == (solution.rounds, 1, 3)


def test_a_real_log_with_false_closures(data_dir):
    graph = deepcord.load(path := data_dir / "teams/cosmo/cosmo_kth_day_wifi.jrl")
    solution, false = deepcord.solve(graph), outlier_labels(path, graph)
    assert (solution.rejected & false).sum() >= 0.97 * max(false.sum(), solution.rejected.sum())
    clean = deepcord.solve(graph.with_edges(~false), solver="central", robust=False)
    assert solution.trajectory_error <= 1.1 * clean.trajectory_error
