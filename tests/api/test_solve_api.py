import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import deepcord
from deepcord import choices
from deepcord.graph.starts import chordal_start, tree_start
from deepcord.groups import GROUPS


@pytest.fixture(scope="module")
def graph():
    return deepcord.generate(poses=40, robots=3)


@pytest.mark.parametrize("group", GROUPS)
def test_the_saved_solution_scores_the_reported_cost(tmp_path, group):
    graph = deepcord.generate(group=group, poses=40, robots=3, start_noise=0.3)
    seen = []
    solution = deepcord.solve(graph, rounds=20, progress=lambda *step: seen.append(step))
    assert solution.cost < solution.initial_cost
    assert seen == list(enumerate(solution.costs))[1:]
    assert solution.rounds == 20
    assert solution.bytes_sent > 0
    solution.save(tmp_path)
    again = deepcord.load(tmp_path / "solution.g2o")
    assert again.cost(again.poses) == pytest.approx(solution.cost, rel=1e-9)
    assert json.loads((tmp_path / "summary.json").read_text()) == solution.summary()
    assert [len(np.loadtxt(tmp_path / f"robot_{name}.tum")) for name in "abc"] == [14, 13, 13]


@pytest.mark.parametrize("solver", choices.SOLVERS)
def test_every_solver_lowers_the_cost(graph, solver):
    solution = deepcord.solve(graph, solver=solver, rounds=20)
    assert solution.cost == solution.costs[-1] < solution.initial_cost


def test_default_starts(graph):
    assert torch.equal(
        deepcord.solve(replace(graph, poses=None), rounds=0).poses, chordal_start(graph)
    )
    torch.testing.assert_close(
        deepcord.solve(graph, rounds=0).poses, graph.poses[0] @ chordal_start(graph)
    )
    similar = deepcord.generate(group="Sim3", poses=20)
    torch.testing.assert_close(deepcord.solve(similar, rounds=0).poses, similar.poses)
    bare = replace(similar, poses=None)
    assert torch.equal(deepcord.solve(bare, rounds=0).poses, tree_start(bare))


def test_the_seed_fixes_a_lossy_run(graph):
    first, again, other = (
        deepcord.solve(graph, rounds=10, delay=3, drop=0.2, seed=seed).costs for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


def test_the_graphs_own_robots_are_kept(graph):
    solution = deepcord.solve(graph, robots=5, rounds=0)
    assert solution.summary()["robots"] == 3
    assert "names 3 robots" in solution.warnings[0]


def test_a_run_that_ends_higher_returns_its_start(graph, monkeypatch):
    run = deepcord.api.run

    def worsened(*arguments):
        result = run(*arguments)
        costs = np.array([result.costs[0], graph.cost(graph.poses)])
        return replace(result, poses=graph.poses, costs=costs)

    monkeypatch.setattr("deepcord.api.run", worsened)
    solution = deepcord.solve(graph, rounds=1)
    assert solution.cost == solution.initial_cost < solution.costs[-1]
    torch.testing.assert_close(solution.poses, graph.poses[0] @ chordal_start(graph))
    assert "start is returned" in solution.warnings[-1]


def test_saving_replaces_an_earlier_team_and_nothing_else(graph, tmp_path):
    (tmp_path / "robot_mine.tum").write_text("mine")
    deepcord.solve(graph, rounds=0).save(tmp_path)
    deepcord.solve(replace(graph, robot_names=("a", "A", "../b")), rounds=0).save(tmp_path)
    names = {path.name for path in tmp_path.glob("*.tum")}
    assert names == {"robot_mine.tum", "robot_0_a.tum", "robot_1_A.tum", "robot_2____b.tum"}


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "newton"},
        {"init": "guess"},
        {"levels": 3},
        {"solver": "dj", "levels": 2},
        {"solver": "dj", "policy": "any"},
        {"solver": "dj", "safeguard": False},
        {"coarse_budget": 0},
        {"solver": "cord", "coarse_budget": 1},
        {"rounds": -1},
        {"robots": 0},
        {"drop": 1.0},
        {"delay": -1},
        {"tolerance": float("nan")},
    ],
)
def test_bad_options_are_refused(graph, options):
    with pytest.raises(deepcord.InputError, match=list(options)[-1]):
        deepcord.solve(graph, **options)


@pytest.mark.parametrize("name", deepcord.__all__)
def test_every_export_resolves(name):
    assert getattr(deepcord, name).__name__ == name


def test_heavy_libraries_load_only_when_needed(tmp_path):
    script = """
import contextlib, sys
import deepcord
from deepcord.cli import main
for arguments in ["--help"], ["solve", "--help"], ["generate", "--help"]:
    with contextlib.suppress(SystemExit):
        main(arguments)
assert "torch" not in sys.modules
assert main(["generate", "--poses", "20", "--out", "graph.g2o"]) == 0
assert main(["solve", "graph.g2o", "--rounds", "2", "--out", "out"]) == 0
assert "torch" in sys.modules
assert not {"lightning", "pytorch_lightning", "hydra", "wandb"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
