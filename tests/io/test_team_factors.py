"""Landmarks and ranges across several files, and in formats that lack their form."""

import numpy as np
import pytest
import torch

import deepcord
from deepcord import GraphBuilder
from deepcord.cli import main
from deepcord.io.keys import landmark_keys

WEIGHTS = "100 0 0 100 0 100"


def team(folder, first, second):
    (folder / "a.g2o").write_text(f"EDGE_SE2 0 1 1 0 0 {WEIGHTS}\n{first}\n")
    (folder / "b.g2o").write_text(f"EDGE_SE2 100 101 1 0 0 {WEIGHTS}\n{second}\n")
    return deepcord.load(folder, model="full")


def test_files_agree_on_a_landmark_that_has_the_id_of_a_pose(tmp_path):
    graph = team(tmp_path, "EDGE_SE2_XY 0 1 1 1 10 0 10", "EDGE_SE2_XY 100 1 2 2 10 0 10")
    seen = graph.keys[graph.factors.edges[:, 1]]
    assert seen[1] == seen[3] == landmark_keys(np.array([1], dtype=np.uint64))[0]


def test_a_renamed_landmark_stays_fixed(tmp_path):
    second = "VERTEX_XY 7 5 5\nFIX 7\nEDGE_SE2_XY 100 7 2 2 10 0 10"
    graph = team(tmp_path, "EDGE_SE2_XY 0 1 1 1 10 0 10", second)
    assert graph.poses[torch.from_numpy(graph.fixed), :2, 2].tolist() == [[5, 5]]


@pytest.mark.parametrize(("distance", "edges"), [(3, 3), (3.5, 4)])
def test_a_range_that_both_robots_log_counts_once(tmp_path, distance, edges):
    graph = team(tmp_path, "EDGE_SE2:RANGE 0 100 3 10", f"EDGE_SE2:RANGE 100 0 {distance} 10")
    assert graph.edge_count == edges


def test_a_range_is_no_copy_of_an_edge_with_the_same_numbers(tmp_path):
    graph = team(tmp_path, f"EDGE_SE2 0 100 3 0 0 {WEIGHTS}", "EDGE_SE2:RANGE 0 100 3 10")
    assert graph.edge_count == 4


@pytest.mark.parametrize("suffix", ["jrl", "pyfg"])
def test_a_huge_variance_does_not_pull_a_far_map_to_the_origin(tmp_path, suffix):
    builder = GraphBuilder("SE2")
    builder.add_prior(0, [[1, 0, 5e5], [0, 1, 4e6], [0, 0, 1]], 1.0)
    builder.add_between(0, 1, [[1, 0, 1], [0, 1, 0], [0, 0, 1]], 0.01)
    builder.add_rotation_prior(1, np.eye(2), 1e-4)
    deepcord.solve(builder.build(), solver="central").save(tmp_path)
    out = tmp_path / f"graph.{suffix}"
    assert main(["convert", str(tmp_path / "solution.g2o"), "--out", str(out)]) == 0
    poses = deepcord.solve(deepcord.load(out, model="full"), solver="central").poses
    np.testing.assert_allclose(poses[1, :2, 2], [5e5 + 1, 4e6], rtol=0, atol=1e-4)


def test_a_sighting_at_no_distance_is_listed_as_lost_in_jrl(tmp_path, capsys):
    path, out = tmp_path / "graph.g2o", tmp_path / "graph.jrl"
    path.write_text(f"EDGE_SE2 0 1 1 0 0 {WEIGHTS}\nEDGE_SE2_XY 0 5 0 0 10 0 10\n")
    assert main(["convert", str(path), "--model", "full", "--out", str(out)]) == 0
    assert "position" in "".join(capsys.readouterr())
    assert deepcord.load(out, model="full").edge_count == 1
