import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from evo.core import metrics
from evo.core.trajectory import PosePath3D
from evo.tools.file_interface import read_tum_trajectory_file

import deepcord
from deepcord.cli import main
from deepcord.report.text import csv_lines, printable

WITH_PRIORS = """\
EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1
EDGE_SE2 1 2 1 0 0 1 0 0 1 0 1
EDGE_PRIOR_SE2 0 10 5 0 1 0 0 1 0 1
EDGE_PRIOR_SE2 2 12.4 5 0 1 0 0 1 0 1
"""


@pytest.fixture(scope="module")
def clean():
    return deepcord.generate(poses=120, robots=3, loop_density=3)


@pytest.fixture(scope="module")
def spoiled(clean):
    """The graph with three false loop closures, and their indices."""
    false = np.flatnonzero(np.ptp(clean.factors.edges.numpy(), axis=1) > 1)[[2, 20, 40]]
    measurements = clean.factors.measurements.clone()
    measurements[false, :3, 3] += torch.tensor([15.0, -10.0, 5.0])
    return replace(clean, factors=replace(clean.factors, measurements=measurements)), false


@pytest.fixture(scope="module")
def robust(spoiled):
    return deepcord.solve(spoiled[0])


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_evo_reads_the_trajectories_and_agrees_on_the_error(tmp_path, group):
    graph = deepcord.generate(group=group, poses=60, robots=3)
    solution = deepcord.solve(graph, rounds=5)
    solution.save(tmp_path)
    paths = [read_tum_trajectory_file(tmp_path / f"robot_{name}.tum") for name in "abc"]
    assert all(path.check()[0] for path in paths)
    estimate = PosePath3D(poses_se3=[pose for path in paths for pose in path.poses_se3])
    truth = PosePath3D(poses_se3=list(graph.group.to_rigid(graph.ground_truth).numpy()))
    estimate.align(truth)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((truth, estimate))
    expected = error.get_statistic(metrics.StatisticsType.rmse)
    assert solution.summary()["trajectory_error"] == pytest.approx(expected, rel=1e-9)


def test_the_error_is_printed_only_with_ground_truth(clean, tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "graph.g2o", clean)
    deepcord.write_g2o(tmp_path / "true.g2o", clean, clean.ground_truth)
    command = ["solve", str(tmp_path / "graph.g2o"), "--rounds", "0"]
    assert main(command) == 0
    assert "RMS" not in capsys.readouterr().out
    assert main([*command, "--ground-truth", str(tmp_path / "true.g2o")]) == 0
    error, printed = deepcord.solve(clean, rounds=0).trajectory_error, capsys.readouterr().out
    assert f"{error:.4g} m RMS from the true trajectory, over 120 of 120 poses" in printed


def test_the_error_is_over_the_poses_that_have_ground_truth(clean):
    solution = deepcord.solve(clean, rounds=0)
    truth = solution.poses.clone()
    truth[:50] = torch.nan
    summary = replace(solution, graph=replace(clean, ground_truth=truth)).summary()
    assert summary["matched_poses"] == 70
    assert summary["trajectory_error"] == pytest.approx(0, abs=1e-9)
    assert replace(solution, graph=replace(clean, ground_truth=None)).matched_poses is None


def test_a_robust_solution_is_saved_without_its_rejected_edges(spoiled, robust, tmp_path):
    graph, false = spoiled
    assert np.flatnonzero(robust.rejected).tolist() == false.tolist()
    assert robust.cost < robust.initial_cost
    robust.save(tmp_path)
    again = deepcord.load(tmp_path / "solution.g2o")
    assert again.edge_count == graph.edge_count - len(false)
    assert again.cost(again.poses) == pytest.approx(robust.cost, rel=1e-9)
    rows = list(csv.DictReader((tmp_path / "rejected.csv").read_text().splitlines()))
    ends = graph.keys[graph.factors.edges.numpy()[false]].tolist()
    assert [[int(row["from"]), int(row["to"])] for row in rows] == ends
    total = robust.cost + sum(float(row["cost"]) for row in rows)
    assert total == pytest.approx(graph.cost(robust.poses))
    assert json.loads((tmp_path / "summary.json").read_text()) == robust.summary()

    deepcord.solve(graph, rounds=0, robust=False).save(tmp_path)
    assert not (tmp_path / "rejected.csv").exists()


def test_outliers_are_warned_of_unless_they_are_rejected(clean, spoiled, robust):
    assert "outliers" in deepcord.solve(spoiled[0], robust=False).warnings[-1]
    assert deepcord.solve(clean, robust=False).warnings == ()
    assert deepcord.solve(clean).warnings == robust.warnings == ()


def test_anchors_stay_out_of_sight(tmp_path, capsys):
    (tmp_path / "graph.g2o").write_text(WITH_PRIORS)
    solution = deepcord.solve(deepcord.load(tmp_path / "graph.g2o"), robots=2, solver="central")
    assert solution.keys.tolist() == [0, 1, 2]
    assert solution.poses[:, 0, 2].tolist() == pytest.approx([10.1, 11.2, 12.3])
    assert {"poses": 3, "edges": 2, "priors": 2}.items() <= solution.summary().items()
    assert solution.warnings == ()
    solution.save(tmp_path)
    assert [len(np.loadtxt(tmp_path / f"robot_{name}.tum", ndmin=2)) for name in "01"] == [2, 1]
    again = deepcord.load(tmp_path / "solution.g2o")
    assert again.cost(again.poses) == pytest.approx(solution.cost)
    assert solution.cost == pytest.approx(4 * 0.1**2)

    assert main(["solve", str(tmp_path / "graph.g2o"), "--ignore-priors", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["priors"], summary["cost"]) == (0, pytest.approx(0))


def test_a_failed_save_changes_nothing(clean, tmp_path):
    (tmp_path / "solution.g2o").write_text("earlier")
    (tmp_path / "report.html").mkdir()
    with pytest.raises(deepcord.InputError, match="not a plain file"):
        deepcord.solve(clean, rounds=0).save(tmp_path)
    assert (tmp_path / "solution.g2o").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_flags_reach_the_solver(clean, tmp_path, monkeypatch):
    seen, solver_for = {}, deepcord.api.solver_for

    def spy(method, **options):
        seen.update(vars(method))
        return solver_for(method, **options)

    monkeypatch.setattr("deepcord.api.solver_for", spy)
    deepcord.write_g2o(tmp_path / "graph.g2o", clean)
    flags = ["--rounds", "1", "--robust", "--no-safeguard", "--coarse-budget", "0.5"]
    assert main(["solve", str(tmp_path / "graph.g2o"), *flags]) == 0
    assert {"robust": True, "safeguard": False, "coarse_budget": 0.5}.items() <= seen.items()


def test_names_cannot_be_formulas_or_steer_a_terminal():
    cells = ["=1+1", " @SUM(A1)", "-2", "\t=1", 'a";b\n+c', "größe", -2]
    expected = ["'=1+1", "' @SUM(A1)", "'-2", "\\t=1", 'a";b\\n+c', "größe", "-2"]
    assert list(csv.reader(csv_lines([cells]))) == [expected]
    assert printable("\x1b[2J\x9b\u202e") == "\\x1b[2J\\x9b\\u202e"


@pytest.mark.parametrize("line", ["\x1b[2JTAG 1 2", "EDGE_SE2 0 1 \x1b[2J 0 0 1 0 0 1 0 1"])
def test_control_characters_never_reach_the_terminal(tmp_path, capsys, line):
    path = tmp_path / "\x1b[2J.g2o"
    path.write_text(WITH_PRIORS + line)
    main(["solve", str(path), "--rounds", "0"])
    out, err = capsys.readouterr()
    assert err.startswith("deepcord: ")
    assert "\x1b" not in out + err
