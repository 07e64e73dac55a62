"""That the benchmark measures the right things. No time is compared with anything."""

import json
import shutil
import sys
from dataclasses import replace

import pytest
import torch
from problems import make_problem

import deepcord
from deepcord import callbacks, configs, datamodules
from deepcord.errors import InputError
from deepcord.evaluation.bench import cholesky, command, step
from deepcord.evaluation.bench.__main__ import main
from deepcord.evaluation.bench.gtsam_peer import GtsamPeer, polished
from deepcord.evaluation.bench.peer import steps_to_optimum
from deepcord.graph.models import under_full_model
from deepcord.solvers.central import reference_optimum

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark needs Linux")


def test_steps_count_until_the_cost_stays_near_the_last():
    assert steps_to_optimum([5, 2, 1, 1.1, 1 + 2e-6, 1 + 5e-7, 1]) == 5
    assert steps_to_optimum([1, 1]) == 0


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_gtsam_is_given_the_same_problem(group):
    pytest.importorskip("gtsam")
    problem = make_problem(group)
    poses, optimum = reference_optimum(problem.graph, problem.start)
    peer = GtsamPeer(problem.graph)
    assert 2 * peer.error_at(poses) == pytest.approx(optimum, rel=1e-2)
    assert 2 * peer.solve(20)[-1] == pytest.approx(optimum, rel=1e-2)


def test_it_writes_both_forms_without_data(tmp_path, monkeypatch, capsys):
    pytest.importorskip("gtsam")
    monkeypatch.setenv("DEEPCORD_DATA", str(tmp_path))
    options = ["--parts", "peer", "rounds", "--graphs", "SE2_1000", "--repeats", "1"]
    assert main([*options, "--output", str(tmp_path)]) == 0
    document = json.loads((tmp_path / "bench.json").read_text())
    assert [record["graph"] for record in document["peer"] + document["rounds"]] == ["SE2_1000"] * 2
    assert document["peer"][0]["gtsam_solved"]
    assert (tmp_path / "bench.md").read_text() == capsys.readouterr().out


def test_an_unknown_graph_is_named(tmp_path, capsys):
    assert main(["--generated", "--graphs", "nowhere", "--output", str(tmp_path)]) == 2
    assert "there is no graph nowhere" in capsys.readouterr().err


def test_a_step_is_timed_in_this_code_and_in_the_other_release(tmp_path):
    with pytest.raises(InputError, match="holds no DeepCORD"):
        step.measure(tmp_path, "smoke")
    for package in (deepcord, callbacks, configs, datamodules):
        shutil.copytree(package.__path__[0], tmp_path.joinpath(*package.__name__.split(".")))
    # As in an older release, a default of the batch's classes is unknown there.
    for source in tmp_path.rglob("*.py"):
        source.write_text(source.read_text().replace("known_kinds", "kinds_by_another_name"))
    ours, theirs = step.measure(tmp_path, "smoke").records
    assert ours["package"] == deepcord.__file__
    assert theirs["package"] == str(tmp_path / "deepcord/__init__.py")


def test_the_full_model_is_checked_against_gtsam(tmp_path):
    pytest.importorskip("gtsam")
    options = ["--parts", "full", "covariances", "layer", "--generated", "--graphs", "SE2_1000"]
    assert main([*options, "--poses", "200", "--repeats", "1", "--output", str(tmp_path)]) == 0
    document = json.loads((tmp_path / "bench.json").read_text())
    (record,) = document["full"]
    assert record["gain"] < 0.1
    assert [record["group"] for record in document["covariances"]] == ["SE2", "SE3"]
    assert [record["ours"] > 0 for record in document["layer"]] == [True]


def test_gtsam_polishes_our_own_cost_where_factors_are_doubtful():
    pytest.importorskip("gtsam")
    graph = under_full_model(deepcord.generate("sphere", poses=60, robots=2))
    graph = graph.with_information(100 * graph.factors.information)
    marks = torch.ones(graph.edge_count, dtype=torch.bool)
    graph = replace(graph, factors=replace(graph.factors, doubtful=marks))
    solution = deepcord.solve(graph, solver="central", robust=False)
    assert polished(solution) == pytest.approx(solution.cost, rel=1e-5)


def test_the_command_and_the_cholesky_code_are_set_beside_their_peers():
    pytest.importorskip("gtsam")
    graphs = {"small": deepcord.generate("sphere", poses=100, robots=2)}
    assert cholesky.measure(graphs, 1).table.rows[0][0] == "small"
    rows = command.measure(graphs, 2, 200, 1).table.rows
    assert [row[0] for row in rows] == ["small", "a drive of 200 poses"]
    with pytest.raises(InputError, match=r"needs a graph in SE\(3\)"):
        command.measure({"flat": deepcord.generate(group="SE2", poses=64)}, 2, 200, 1)
