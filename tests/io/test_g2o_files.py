import json
import math

import gtsam
import numpy as np
import pytest
import torch
from evo.tools.file_interface import read_tum_trajectory_file

from deepcord import InputError, generate, load, write_g2o, write_tum
from deepcord.graph.starts import chordal_start
from deepcord.groups import GROUPS
from deepcord.io.atomic import write_files

PLANAR = """\
# café
VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1 0 0
VERTEX_SE2 5 1 2 0

EDGE_SE2 0 1 1 0 0 1 0 0 3 0 7
EDGE_SE2 5 1 0 -1 0 2 0 0 2 0 5
EDGE_SE2 0 1 1 0 0 1 0 0 3 0 7
"""
UNIT = "1 0 0 1 0 1"
SPATIAL = "4 0 0 9 0 0 4 0 0 0 0 4 0 0 0 10 0 0 10 0 10"
IDENTITY = "1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1"


@pytest.fixture
def file(tmp_path):
    def write(text, name="graph.g2o", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def test_planar_weights_duplicates_and_backward_edges(file):
    graph = load(file(PLANAR), model="chordal")
    assert graph.keys.tolist() == [0, 1, 5]
    assert graph.factors.edges.tolist() == [[0, 1], [2, 1], [0, 1]]
    np.testing.assert_allclose(graph.factors.weights, [[7, 1.5], [5, 2], [7, 1.5]])
    assert graph.cost(graph.poses) == pytest.approx(2)
    assert graph.robots is None
    assert graph.warnings == ()


@pytest.mark.parametrize("model", ["chordal", "full"])
def test_indefinite_information_is_accepted_and_written_back(file, model):
    path = file(f"EDGE_SE3:QUAT 0 1 1 2 3 0 0 2 2 {SPATIAL}")
    graph = load(path, model=model)
    assert len(graph.warnings) == (model == "full")
    assert torch.linalg.eigvalsh(graph.information).min() < 0
    np.testing.assert_allclose(graph.factors.weights, [[5, 4]])
    expected = [[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]
    np.testing.assert_allclose(graph.factors.measurements[0], expected, atol=1e-15)
    write_g2o(path, graph)
    assert torch.equal(load(path).information, graph.information)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_endings_tabs_and_case(file, encoding, ending):
    text = PLANAR.lower().replace(" ", "\t").replace("\n", ending)
    graph = load(file(text, encoding=encoding))
    assert graph.cost(graph.poses) == pytest.approx(2)
    assert graph.warnings == ()


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("robots", [3, 64])
def test_round_trip(tmp_path, group, robots):
    graph = generate("sphere", group=group, poses=128, robots=robots)
    write_g2o(tmp_path / "graph.g2o", graph)
    again = load(tmp_path / "graph.g2o")
    assert again.keys.tolist() == graph.keys.tolist()
    assert again.robots.tolist() == graph.robots.tolist()
    assert again.robot_names == graph.robot_names
    assert torch.equal(again.factors.edges, graph.factors.edges)
    np.testing.assert_allclose(again.factors.weights, graph.factors.weights, rtol=1e-14)
    assert again.cost(again.poses) == pytest.approx(graph.cost(graph.poses), rel=1e-12)


def test_gtsam_and_evo_read_what_we_write(tmp_path):
    graph = generate(poses=20, robots=2)
    write_g2o(tmp_path / "graph.g2o", graph)
    factors, values = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert factors.size() == graph.edge_count
    pose = values.atPose3(gtsam.symbol("b", 3)).matrix()
    np.testing.assert_allclose(pose, graph.poses[13], atol=1e-12)
    write_tum(tmp_path / "b.tum", graph, robot="b")
    trajectory = read_tum_trajectory_file(tmp_path / "b.tum")
    assert trajectory.timestamps.tolist() == list(range(10))
    np.testing.assert_allclose(trajectory.poses_se3, graph.poses[10:], atol=1e-12)


def test_a_lone_letter_names_no_robot(file):
    first, second = gtsam.symbol("x", 0), gtsam.symbol("x", 1)
    graph = load(file(f"EDGE_SE2 {first} {second} 1 0 0 {UNIT}"))
    assert graph.keys.tolist() == [first, second]
    assert graph.robots is None


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 0 1 1 0", "found 4 values, but expected 11"),
        ("EDGE_SE2 0 1 1 0 0", "found 5 values, but expected 11"),
        ("EDGE_SE2 0", "ends early"),
        (f"EDGE_SE2 0 1 nan 0 0 {UNIT}", "NaN"),
        (f"EDGE_SE2 0 1 1,5 0.5 0 {UNIT}", "decimal points"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 -1", "negative"),
        ("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1", "not positive"),
        (f"EDGE_SE2 1 1 1 0 0 {UNIT}", "to itself"),
        (f"EDGE_SE2 6.98e18 1 1 0 0 {UNIT}", "not a node id"),
        (f"EDGE_SE2 {2**64} 1 1 0 0 {UNIT}", "not a node id"),
        ("VERTEX_SE2 1 9 9 9", "another pose"),
        ("VERTEX_SE3:QUAT 9 0 0 0 0 0 0 1", "one group"),
        ("DEEPCORD_FORMAT 4", "Upgrade"),
    ],
)
def test_an_error_names_file_line_and_cause(file, line, cause):
    with pytest.raises(InputError, match=rf"graph\.g2o, line 9: .*{cause}"):
        load(file(PLANAR + line))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no vertices or edges"),
        ("EQUIV 0 1", "1 EQUIV"),
        ("VERTEX_SE2 0 0 0 0", "no edges"),
        ("\x7fELF\2\1\1\0\0\0", "not a text file"),
        (f"EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 0 {SPATIAL}", "line 1: the quaternion"),
        (f"EDGE_SL4:MATRIX 0 1 {IDENTITY} 0", "line 1: omega"),
        (
            f"EDGE_SL4:MATRIX 0 1 {IDENTITY} 1\nEDGE_SL4:MATRIX 1 2 -{IDENTITY} 1",
            "line 2: the matrix is not in SL4",
        ),
    ],
)
def test_unusable_files(file, text, cause):
    with pytest.raises(InputError, match=cause):
        load(file(text))


def test_what_is_left_out_or_assumed_is_reported(file):
    graph = load(file("My map\nVERTEX_TAG 9\nVERTEX_SE2 0 0 0 0\nFIX 0 1\nEDGE_SE2 0 1 1 0 0"))
    for expected in ["1 VERTEX_TAG", "every weight is 1", "1 nodes have no vertex", "FIX is"]:
        assert expected in " ".join(graph.warnings)
    assert graph.poses[1, :2, 2].tolist() == [1, 0]
    assert graph.fixed.tolist() == [True, False]


def test_fix_survives_a_round_trip(file):
    path = file(PLANAR + "FIX 5")
    write_g2o(path, load(path))
    assert load(path).fixed.tolist() == [False, False, True]


def test_files_are_robots_and_a_shared_edge_counts_once(file, tmp_path):
    shared = f"EDGE_SE2 1 10 0 1 0 {UNIT}\n"
    file(f"EDGE_SE2 0 1 1 0 0 {UNIT}\n" * 2 + shared, "left.g2o")
    file(
        f"EDGE_SE2 10 11 1 0 0 {UNIT}\n" + shared.replace("0 1 0", "0 1.00000001 0", 1), "right.g2o"
    )
    graph = load(tmp_path)
    assert graph.edge_count == 4
    assert graph.robot_names == ("left", "right")
    assert graph.robots.tolist() == [0, 0, 1, 1]


def test_robots_that_each_count_from_zero_are_not_fused(file):
    paths = [file(f"EDGE_SE2 0 1 {step} 0 0 {UNIT}", f"{step}.g2o") for step in (1, 2)]
    with pytest.raises(InputError, match="reuse ids"):
        load(paths)


@pytest.mark.parametrize("group", GROUPS)
def test_mutated_files_give_a_graph_or_our_error(tmp_path, group):
    path, rng = tmp_path / "graph.g2o", np.random.default_rng(0)
    write_g2o(path, generate(group=group, poses=4, robots=2))
    tokens = path.read_text().replace("\n", " \n ").split(" ")
    junk = ["", "\n", "-1", "0", "1e308", "1e-320", "inf", "x", "#", "FIX", "9" * 30, "٣"]
    refused = 0
    for _ in range(50):
        mutated = list(tokens)
        mutated[rng.integers(len(tokens))] = junk[rng.integers(len(junk))]
        path.write_text(" ".join(mutated), encoding="utf-8")
        try:
            factors = load(path).factors
        except InputError:
            refused += 1
        else:
            assert factors.measurements.isfinite().all()
            assert (factors.weights > 0).all()
    assert 0 < refused < 50


def test_a_failed_write_changes_nothing(tmp_path):
    def full_disk():
        yield "half"
        raise OSError("no space left")

    (tmp_path / "first").write_text("old")
    with pytest.raises(OSError, match="no space"):
        write_files({tmp_path / "first": ["new"], tmp_path / "second": full_disk()})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"first": "old"}


def test_benchmarks_match_their_reference(data_dir):
    references = json.loads((data_dir / "benchmarks" / "reference.json").read_text())
    paths = [*(data_dir / "benchmarks").glob("*.g2o"), data_dir / "teams" / "mapper_9"]
    scored = [path for path in paths if path.stem in references]
    assert len(scored) > 1
    for path in scored:
        graph, reference = load(path, model="chordal"), references[path.stem]
        assert (graph.node_count, graph.edge_count) == (reference["poses"], reference["edges"])
        assert (graph.robots is not None) == (reference["partition"] == "keys")
        cost = graph.cost(chordal_start(graph))
        assert math.isclose(cost, reference["chordal"], rel_tol=1e-6), path


def test_copies_of_an_edge_that_differ_in_the_sixth_digit_both_count(data_dir):
    graph = load(data_dir / "teams" / "door_slam_clean")
    assert graph.robot_names == ("a", "b", "c", "d")
    assert (graph.edge_count, len(graph.factors.edges.unique(dim=0))) == (521, 519)
    assert any("2 edges nearly equal" in warning for warning in graph.warnings)
