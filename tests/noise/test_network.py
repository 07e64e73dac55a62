"""`noise="learned"`, and the network's file."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from teams import Bench

import deepcord
from deepcord import solve
from deepcord.cli import main
from deepcord.noise.network import SHIPPED
from deepcord.replay import Radio
from deepcord.synthetic.missions import mission
from deepcord.synthetic.uneven import with_uneven_noise


def uneven(seed, noise="heavy_tailed", **options):
    graph, false = mission(group="SE2", poses=450, robots=3, loop_density=3, seed=seed, **options)
    return with_uneven_noise(graph, noise, np.random.default_rng(seed)), false


@pytest.mark.parametrize("options", [{}, {"solver": "central"}], ids=str)
def test_the_shipped_network_beats_plain_estimation_on_mixed_noise(options):
    ratios = []
    for seed in range(12):
        graph = uneven(seed, "mixed")[0]
        plain, weighed = (solve(graph, noise=x, **options) for x in ("estimate", "learned"))
        assert weighed.status is deepcord.Status.CONVERGED
        ratios.append(weighed.trajectory_error / plain.trajectory_error)
    assert np.log(ratios).mean() < -0.01


def test_a_team_on_lossy_links_ends_at_the_optimum_of_its_weights_without_false_closures():
    graph, false = uneven(0, outliers=0.1)
    solution = solve(graph, noise="learned", delay=2, drop=0.2)
    assert solution.rejected[false].mean() > 0.9 and solution.rejected[~false].mean() < 0.02
    best = solve(solution.accepted, solver="central", robust=False)
    assert solution.cost == pytest.approx(best.cost, rel=1e-4)


def test_agents_weigh_their_edges():
    bench = Bench(uneven(1)[0], radio=Radio(delay=2), noise="learned").run()
    assert bench.statuses == {deepcord.Status.CONVERGED}
    rows = np.array(bench.agents[0].summary()["log_variances"])[:, 1:]
    assert len(np.unique(rows, axis=0)) > 8


def test_only_whole_poses_are_weighed():
    graph = deepcord.generate(group="SE2", poses=100, robots=2, ranges=60, loop_density=2)
    plain, weighed = (solve(graph, noise=x).graph.factors for x in ("estimate", "learned"))
    changed = (plain.information != weighed.information).any((1, 2))
    assert changed[plain.rigid].any() and not changed[~plain.rigid].any()


def test_exact_measurements_stay_met():
    graph = deepcord.generate(poses=64, robots=2, noise=0.0)
    assert solve(replace(graph, poses=None), noise="learned").trajectory_error < 1e-6


def test_unusable_files_are_refused(tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "in.g2o", uneven(0)[0])
    weights, header = load_file(SHIPPED), {"version": 1, "config": {}}
    lost = {name: torch.full_like(each, torch.nan) for name, each in weights.items()}
    for name, tensors, changes, words in [
        ("missing", None, {}, "missing"),
        ("newer", weights, {"version": 2}, "Upgrade"),
        ("narrower", weights, {"config": {"width": 3}}, "damaged"),
        ("lost", lost, {}, "NaN"),
    ]:
        path = tmp_path / f"{name}.safetensors"
        if tensors is not None:
            save_file(tensors, path, {"deepcord_noise": json.dumps(header | changes)})
        assert main(["solve", str(tmp_path / "in.g2o"), f"--noise={path}"]) == 2
        assert words in capsys.readouterr().err
