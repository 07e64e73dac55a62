"""`noise="estimate"` in the simulator, on agents and on the command line."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from teams import Bench

import deepcord
from deepcord.cli import main
from deepcord.costs.information import rescaled
from deepcord.evaluation.noise import coverage, misstated
from deepcord.graph.models import under_full_model
from deepcord.graph.starts import chordal_start
from deepcord.replay import Radio
from deepcord.synthetic.missions import mission


@cache
def true_graph(group="SE2", poses=1800):
    return mission(group=group, poses=poses, robots=3, loop_density=2, seed=3)[0]


def errors_of(solution, true):
    """The factors between found and true deviations, on the classes that have enough edges."""
    rows = [row for row in replace(solution, stated=true).noise if row["count"] >= 40]
    ratios = np.concatenate([np.divide(row["found"], row["stated"]) for row in rows])
    return np.maximum(ratios, 1 / ratios)


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
def test_wrong_deviations_are_found_in_every_group(group):
    true = deepcord.generate(group=group, poses=343, robots=2, loop_density=3, anisotropy=3)
    solution = deepcord.solve(misstated(true, 10, seed=0), noise="estimate")
    assert solution.status is deepcord.Status.CONVERGED
    assert np.quantile(errors_of(solution, true), 0.8) < 1.25
    assert solution.trajectory_error < 1.2 * deepcord.solve(true).trajectory_error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "central"},
        {"robust": False},
        {"delay": 3, "drop": 0.2, "mtu": 600},
        {"solver": "dj", "rounds": 30},
        {"init": "align"},
    ],
    ids=str,
)
def test_deviations_a_hundred_times_wrong_are_found(options):
    solution = deepcord.solve(misstated(true_graph(), 100, seed=1), noise="estimate", **options)
    assert errors_of(solution, true_graph()).max() < 1.25
    assert solution.cost == pytest.approx(solution.accepted.cost(solution.poses))


def test_it_takes_at_most_four_times_the_rounds_and_bytes():
    plain = deepcord.solve(true_graph())
    solution = deepcord.solve(misstated(true_graph(), 100, seed=1), noise="estimate")
    assert plain.rounds < solution.rounds <= 4 * plain.rounds
    assert plain.bytes_sent < solution.bytes_sent <= 4 * plain.bytes_sent
    assert plain.noise is None and plain.summary()["noise"] is None


def test_the_marginals_cover_the_truth_only_with_the_estimate():
    true = true_graph()
    bold = true.with_information(100 * true.factors.information)
    assert coverage(deepcord.solve(bold, noise="estimate")) > 0.85
    assert coverage(deepcord.solve(bold)) < 0.1


def test_it_never_reads_the_truth():
    graph = misstated(true_graph(poses=600), 10, seed=0)
    seeing, blind = (
        deepcord.solve(each, noise="estimate")
        for each in (graph, replace(graph, ground_truth=None))
    )
    assert seeing.noise == blind.noise and seeing.poses.equal(blind.poses)


@pytest.mark.parametrize("solver", ["deepcord", "central"])
def test_each_robot_has_deviations_of_its_own(solver):
    true = true_graph()
    of_b = torch.from_numpy(true.robots[true.factors.edges[:, 0]] == 1)
    graph = true.with_information(
        rescaled(true.factors.information, -4.0 * of_b[:, None].double().repeat(1, 3))
    )
    assert errors_of(deepcord.solve(graph, noise="estimate", solver=solver), true).max() < 1.3


def test_proportions_within_a_class_are_kept():
    graph = misstated(true_graph(poses=600), 10, seed=0)
    found = deepcord.solve(graph, noise="estimate").graph.factors.information
    odometry = slice(3, 150)
    ratios = found[odometry] / graph.factors.information[odometry]
    torch.testing.assert_close(ratios, ratios[:1].expand_as(ratios))
    assert ratios.min() < 0.5


def test_a_class_with_little_redundancy_stays_near_its_guess():
    solution = deepcord.solve(misstated(true_graph(), 100, seed=1), noise="estimate")
    priors = [row for row in solution.noise if row["class"] == "pose priors"]
    assert len(priors) == 3
    assert all(row["found"] == pytest.approx(row["stated"], rel=0.2) for row in priors)


@pytest.mark.parametrize("robots", [1, 3])
@pytest.mark.parametrize("options", [{"loop_density": 0}, {"noise": 0}], ids=str)
def test_graphs_without_loops_or_without_noise_are_solved(options, robots):
    graph = deepcord.generate(group="SE2", poses=64, robots=robots, **options)
    solution = deepcord.solve(graph, noise="estimate")
    assert solution.status is deepcord.Status.CONVERGED and not solution.rejected.any()
    plain = deepcord.solve(graph)
    assert solution.trajectory_error == pytest.approx(plain.trajectory_error, abs=0.01)


def test_false_closures_are_rejected_and_do_not_count_as_noise():
    true, false = mission(group="SE2", poses=1800, robots=3, loop_density=2, outliers=0.15, seed=3)
    made_up = torch.eye(3).double() / 0.3**2
    priors = torch.from_numpy(true.priors)[:, None, None]
    graph = true.with_information(true.factors.information.where(priors, made_up))
    solution = deepcord.solve(graph, noise="estimate")
    assert solution.rejected[false].mean() > 0.97 and solution.rejected[~false].sum() <= 2
    assert errors_of(solution, true).max() < 1.35


def test_landmarks_and_ranges_are_classes_of_their_own():
    true = deepcord.generate(group="SE2", poses=400, robots=3, landmarks=40, ranges=600)
    solution = deepcord.solve(misstated(true, 10, seed=0), noise="estimate")
    axes = {row["class"]: len(row["found"]) for row in solution.noise}
    assert (axes["odometry"], axes["position factors"], axes["range factors"]) == (3, 2, 1)
    assert np.quantile(errors_of(solution, true), 0.8) < 1.25


def test_the_files_and_the_terminal_give_what_was_found(tmp_path, capsys):
    graph = misstated(true_graph(poses=600), 10, seed=0)
    deepcord.write_g2o(tmp_path / "in.g2o", graph)
    command = ["solve", str(tmp_path / "in.g2o"), "--noise=estimate", f"--out={tmp_path / 'out'}"]
    assert main(command) == 0
    assert "estimated, in stated deviations: odometry" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["noise"][0].keys() == {"robot", "class", "count", "stated", "found"}
    assert repr(summary["noise"][0]["found"][0]) in (tmp_path / "out/report.html").read_text()
    saved = deepcord.load(tmp_path / "out/solution.g2o")
    assert saved.cost(saved.poses) == pytest.approx(summary["cost"], rel=1e-6)
    assert graph.cost(saved.poses) > 2 * summary["cost"]
    assert main([*command, "--model=chordal"]) == 2


def test_estimation_is_the_default_where_the_full_model_has_no_information(tmp_path):
    deepcord.write_g2o(tmp_path / "in.g2o", deepcord.generate(group="SE2", poses=100, robots=2))
    lines = (tmp_path / "in.g2o").read_text().splitlines()
    bare = [" ".join(line.split()[:6]) for line in lines if line.startswith("EDGE")]
    (tmp_path / "bare.g2o").write_text("\n".join(bare))
    graph = deepcord.load(tmp_path / "bare.g2o", model="full")
    solution = deepcord.solve(graph)
    assert solution.noise[0]["found"][0] < 0.2 < solution.noise[0]["stated"][0]
    assert deepcord.solve(solution.accepted).noise is None
    assert deepcord.solve(graph, noise="stated").noise is None
    assert deepcord.solve(graph, solver="dj", rounds=2).noise is None
    assert deepcord.solve(deepcord.load(tmp_path / "bare.g2o")).noise is None
    assert deepcord.solve(deepcord.load(tmp_path / "in.g2o", model="full")).noise is None
    share = deepcord.split(graph, tmp_path)[0]
    assert deepcord.Agent(share).share.graph.guessed_noise


def test_a_planar_robot_in_space_keeps_some_freedom_out_of_its_plane():
    flat = true_graph(poses=600)
    flat = flat.with_edges(~flat.priors)
    lifted = torch.eye(4).double().repeat(flat.edge_count, 1, 1)
    lifted[:, :2, [0, 1, 3]] = flat.factors.measurements[:, :2]
    edges = flat.keys[flat.factors.edges.numpy()]
    graph = deepcord.FactorGraph.from_arrays("SE3", edges, lifted, information=100 * np.eye(6))
    roll, _, yaw, x, y, z = deepcord.solve(graph, robots=3, noise="estimate").noise[0]["found"]
    assert (roll, z) == pytest.approx((yaw / 100, max(x, y) / 100), rel=0.1)


def test_a_builder_takes_measurements_without_noise():
    true, builder = true_graph(poses=900), deepcord.GraphBuilder("SE2")
    for edge in np.flatnonzero(~true.priors):
        builder.add_between(*true.keys[true.factors.edges[edge]], true.factors.measurements[edge])
    odometry = deepcord.solve(builder.build()).noise[0]
    assert odometry["stated"] == pytest.approx([0.1] * 3)
    assert odometry["found"] == pytest.approx([0.03, 0.03, 0.005], rel=0.35)


@pytest.mark.parametrize(
    ("options", "words"), [({"noise": "guess"}, "stated, estimate"), ({"solver": "amm"}, "amm")]
)
def test_unusable_options_are_refused(options, words):
    with pytest.raises(deepcord.InputError, match=words):
        deepcord.solve(true_graph(), **{"noise": "estimate"} | options)


def found_by(bench):
    rows = [row for agent in bench.agents.values() for row in agent.summary()["log_variances"]]
    return torch.tensor(sorted(rows), dtype=torch.float64)[:, 1:]


def test_agents_in_their_own_frames_find_the_noise_over_a_lossy_radio():
    true = true_graph(poses=900)
    graph = misstated(true, 10, seed=0)
    bench = Bench(graph, radio=Radio(delay=2), noise="estimate").run()
    assert bench.statuses == {deepcord.Status.CONVERGED}
    found = graph.with_information(rescaled(graph.factors.information, found_by(bench)))
    best = deepcord.solve(found, solver="central")
    assert found.cost(bench.poses) == pytest.approx(best.cost, rel=1e-4)
    assert np.quantile(errors_of(best, true), 0.8) < 1.25


def test_an_agent_that_restarts_with_the_verdict_still_has_its_deviations(tmp_path):
    graph = misstated(true_graph(poses=600), 10, seed=0)
    bench = Bench(graph, chordal_start(graph), folder=tmp_path, noise="estimate").run()
    before = bench.agents[0].summary()
    after = bench.launch(0).summary()
    assert after["log_variances"] == before["log_variances"] and after["cost"] == before["cost"]
    assert bench.launch(0, noise="stated").summary()["log_variances"] is None


def test_an_agent_cannot_estimate_under_the_chordal_model():
    with pytest.raises(deepcord.InputError, match="--model full"):
        Bench(deepcord.generate(poses=27, robots=2), noise="estimate")


def test_processes_give_the_simulators_deviations():
    graph = misstated(under_full_model(deepcord.generate(group="SE2", poses=200, robots=2)), 10, 0)
    simulated = deepcord.solve(graph, noise="estimate")
    real = deepcord.solve_in_processes(graph, noise="estimate")
    assert errors_of(real, simulated.graph).max() < 1.02
    assert real.cost == pytest.approx(simulated.cost, rel=0.01)
