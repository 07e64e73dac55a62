"""Which model a file is read under, and the reduction to the chordal one."""

import json

import gtsam
import numpy as np
import pytest
import torch

import deepcord
from deepcord import InputError
from deepcord.graph.models import under_chordal_model, under_full_model

EDGE = "EDGE_SE2 0 1 1 0 0 1 0 0 3 0 7"
MARK = "# DEEPCORD_MODEL chordal"
OTHERS = (
    "EDGE_SE2_XY 0 7 2 1 3 0 5",
    "EDGE_PRIOR_SE2_XY 0 2 1 3 0 5",
    "EDGE_PRIOR_SE2 0 2 1 0 1 0 0 1 0 0",
)


@pytest.fixture
def written(tmp_path):
    def write(*lines, name="graph.g2o"):
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("lines", "model"),
    [
        ([EDGE], "full"),
        ([EDGE, MARK], "chordal"),
        *(([EDGE, MARK, added], "full") for added in OTHERS),
        (["EDGE_SE2 0 1 1 0 0"], "chordal"),
        (["EDGE_SL4:MATRIX 0 1 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1 400"], "chordal"),
    ],
)
def test_the_default_uses_all_that_a_file_states(lines, model, written):
    graph = deepcord.load(written(*lines))
    assert (graph.model, graph.edge_count) == (model, len(set(lines) - {MARK}))
    for asked in ("chordal", "full"):
        assert deepcord.load(written(*lines), model=asked).model == asked


def test_the_reduction_counts_what_it_leaves_out(written):
    graph = deepcord.load(written(EDGE, *OTHERS, "EDGE_PRIOR_SE2 1 2 1 0 4 0 0 4 0 9 # doubtful"))
    reduced = under_chordal_model(graph)
    assert (reduced.landmark_count, reduced.anchor_count) == (0, 1)
    assert reduced.factors.edges.tolist() == [[0, 1], [2, 1]]
    assert reduced.factors.doubtful.tolist() == [False, True]
    np.testing.assert_allclose(reduced.factors.weights, [[7, 1.5], [9, 4]])
    counts = "landmarks: 1, position factors: 1, position priors: 1, partial pose priors: 1"
    assert counts in reduced.warnings[0]
    assert under_chordal_model(reduced) is reduced
    assert torch.equal(
        under_full_model(reduced).factors.information, graph.factors.information[[0, 4]]
    )
    with pytest.raises(InputError, match=r"none of the factors.*--model full"):
        deepcord.load(written(*OTHERS), model="chordal")


def test_an_indefinite_block_is_repaired_only_when_asked(written):
    path = written("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1")
    with pytest.raises(InputError, match=r"line 1: .*not positive definite.*--model full"):
        deepcord.load(path)
    repaired = deepcord.load(path, model="full").factors.information[0]
    np.testing.assert_allclose(repaired, [[1.5, 1.5, 0], [1.5, 1.5, 0], [0, 0, 1]], atol=1e-12)


def test_a_range_log_with_a_repaired_matrix_is_solved(written):
    steps = [f"EDGE_SE2 {k} {k + 1} 1 0 0 100 0 {500 * (k == 3)} 100 0 100" for k in range(400)]
    ranges = [f"EDGE_SE2:RANGE {k} 1000 {np.hypot(k, 30)} 1" for k in range(400)]
    graph = deepcord.load(written(*steps, *ranges))
    assert "1 information matrices are indefinite" in graph.warnings[0]
    assert deepcord.solve(graph, solver="central").cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
@pytest.mark.parametrize("model", ["chordal", "full"])
def test_a_written_graph_keeps_its_model_and_its_cost(group, model, tmp_path):
    builder, source = (
        deepcord.GraphBuilder(group),
        deepcord.generate(group=group, poses=4, robots=1),
    )
    for key, pose in enumerate(source.poses):
        builder.add_pose(key, pose)
    builder.add_between(0, 1, source.factors.measurements[0], np.arange(1, 1 + source.group.dof))
    builder.add_prior(2, source.ground_truth[2], 0.5)
    graph = (under_chordal_model if model == "chordal" else under_full_model)(builder.build())
    deepcord.write_g2o(tmp_path / "graph.g2o", graph)
    again = deepcord.load(tmp_path / "graph.g2o")
    assert again.model == model
    assert again.cost(again.poses) == pytest.approx(graph.cost(graph.poses), rel=1e-10)


def test_gtsam_reads_every_edge_beside_our_marks_and_fix(written):
    closure = "EDGE_SE2_SWITCHABLE 0 1 9 1 0 0 1 0 0 1 0 1"
    path = written("VERTEX_SE2 0 0 0 0", "FIX 0", closure, EDGE)
    deepcord.write_g2o(path, deepcord.load(path, model="chordal"))
    assert gtsam.readG2o(str(path))[0].size() == 2


def test_gtsam_reads_every_edge_beside_our_own_tags(written):
    path = written(EDGE, "EDGE_SE2:RANGE 0 1 1 1", EDGE)
    deepcord.write_g2o(path, deepcord.load(path))
    assert "DEEPCORD_FORMAT 2" in path.read_text().splitlines()
    assert (gtsam.readG2o(str(path))[0].size(), deepcord.load(path).edge_count) == (2, 3)


@pytest.mark.parametrize(
    ("summary", "model"),
    [
        (json.dumps({"cost": 0}), "chordal"),
        (json.dumps({"cost": 0, "model": "chordal"}), "chordal"),
        (json.dumps({"cost": 0, "model": "full"}), "full"),
        (json.dumps({"title": "my own"}), "full"),
        ("[", "full"),
    ],
)
def test_a_solution_without_a_mark_has_the_model_of_its_summary(summary, model, written):
    written(summary, name="summary.json")
    assert deepcord.load(written(EDGE, name="solution.g2o")).model == model
    assert deepcord.load(written(EDGE, name="input.g2o")).model == "full"
