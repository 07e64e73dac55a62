"""Landmarks, ranges and partial priors in g2o, JRL and PyFG."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import deepcord
from deepcord import InputError
from deepcord.cli import main
from deepcord.costs import edge_costs
from deepcord.io.convert import write_as

QUARTER_TURN = f"0 0 {0.5**0.5} {0.5**0.5}"
PYFG = """VERTEX_SE2 10.5 A0 0 0 0
VERTEX_SE2 11.5 A1 1 0 0
VERTEX_SE2 10.5 B0 1 3 0
VERTEX_XY L0 1 -2
VERTEX_XY:PRIOR 10.5 L0 1 -1 4 0 4
EDGE_SE2 11.5 A0 A1 1.5 0 0 0.25 0 0 1 0 1
EDGE_SE2_XY 11.5 A1 L0 0 -4 1 0 2
EDGE_RANGE 11.5 A1 B0 2 0.1
EDGE_RANGE 11.5 L0 B0 8 3
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, **options):
        (tmp_path / "graph.txt").write_text(text)
        return deepcord.load(tmp_path / "graph.txt", **options)

    return loaded


@pytest.mark.parametrize(
    ("line", "cost"),
    [
        ("EDGE_SE2_XY 0 7 2 1 3 0 5", 3 + 5),
        ("EDGE_BEARING_SE2_XY 0 7 0.5 4", 1),
        ("EDGE_PRIOR_SE2_XY 0 0 0 1 0 2", 1 + 2 * 4),
        ("EDGE_PRIOR_XY 7 1 4 9 0 2", 2),
        ("EDGE_SE2:RANGE 0 7 5 3", 12),
    ],
)
def test_planar_lines(line, cost, load):
    graph = load(f"VERTEX_SE2 0 1 2 {np.pi / 2}\nVERTEX_XY 7 1 5\n{line}", model="full")
    assert graph.cost(graph.poses) == pytest.approx(cost)
    assert (graph.landmark_keys.tolist(), graph.landmarks.tolist()) == ([7], [[1, 5]])


@pytest.mark.parametrize(
    ("line", "cost"),
    [
        ("EDGE_SE3_TRACKXYZ 0 7 4 0 0 0 1 0 0 5 0 1", 5 * 4),
        ("EDGE_SE3_PRIORXYZ 0 0 0 0 1 0 0 2 0 3", 1 + 8 + 27),
        ("EDGE_SE3_XYZ_PRIOR 0 4 0 0 0 1 0 0 2 0 3", 1 + 8 + 27),
        ("EDGE_SE3_PRIORXY 0 0 0 1 0 2", 1 + 8),
        ("EDGE_SE3_PRIORQUAT 0 1 0 0 0 1 0 0 1 0 4", np.pi**2),
        ("EDGE_SE3_PRIORVEC 0 0 2 0 0 0 1 1 0 0 1 0 7", 1 + 7),
        ("EDGE_SE3_PRIOR 0 4 0 3 3 0 0 1 0 7 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0", 7),
    ],
)
def test_spatial_lines(line, cost, load):
    """The pose faces along y. Its sensor is a metre ahead, and turned by as much again."""
    nodes = f"VERTEX_SE3:QUAT 0 1 2 3 {QUARTER_TURN}\nVERTEX_TRACKXYZ 7 1 5 3\n"
    graph = load(f"{nodes}PARAMS_SE3OFFSET 4 1 0 0 {QUARTER_TURN}\n{line}", model="full")
    assert graph.cost(graph.poses) == pytest.approx(cost)


def test_a_landmark_with_the_id_of_a_pose_gets_a_symbol_in_every_line(load):
    sightings = "EDGE_SE2_XY 0 1 2 1 3 0 5\nEDGE_SE2_XY 0 7 2 1 3 0 5\nEDGE_SE2:RANGE 1 7 2 1"
    graph = load(f"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n{sightings}")
    assert graph.landmark_keys.tolist() == [ord("l") << 56 | 1, ord("l") << 56 | 7]
    assert graph.factors.edges[2:].tolist() == [[0, 3], [1, 3]]


def test_pyfg_has_covariances_and_its_vertices_are_the_truth(load):
    graph = load(PYFG)
    assert (graph.model, graph.poses, graph.robot_names) == ("full", None, ("A", "B"))
    assert graph.stamps[:3].tolist() == [10.5, 11.5, 10.5]
    assert edge_costs(graph.ground_truth, graph.factors).tolist() == pytest.approx(
        [0.25, 1, 2, 10, 3]
    )


@pytest.mark.parametrize(
    ("time", "nanoseconds"),
    [
        ("1700000000000000001.000000000", 1700000000000000001),
        ("1700000000.000000001", 1700000000000000001),
        ("", None),
    ],
)
def test_pyfg_times_are_seconds_nanoseconds_or_absent(time, nanoseconds, load, tmp_path):
    graph = load(PYFG.replace("10.5", time).replace("11.5", time))
    assert graph.cost(graph.ground_truth) == pytest.approx(16.25)
    if nanoseconds is None:
        assert graph.stamps is None
    else:
        write_as(tmp_path / "again.pyfg", graph, "pyfg")
        assert set(deepcord.load(tmp_path / "again.pyfg").nanoseconds.tolist()) == {nanoseconds}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PYFG + "EDGE_RANGE 1 A0 L0 2 0", "line 10: the covariance"),
        (PYFG + "EDGE_RANGE 1 A0 L0 -2 1", "line 10: the distance"),
        (PYFG + "EDGE_RANGE 1 A0 7 2 1", "line 10: '7' is not a name"),
        (PYFG + "EDGE_RANGE 1 A0", "line 10: the line ends early"),
        (PYFG + "VERTEX_SE2 x A2 0 0 0", "line 10: 'x' is not a time"),
        (PYFG + "EDGE_RANGE 1 L0 L1 2 1", "1 EDGE_RANGE between landmarks.*--skip-unsupported"),
        (PYFG + "EDGE_BEARING 1 A0 L0 2 1", "1 EDGE_BEARING.*--skip-unsupported"),
        (PYFG + "VERTEX_XYZ L1 0 0 0", "both 2D and 3D"),
        ("EDGE_SE2_XY 0 1 2 1 -3 0 5", "line 1: the information is negative"),
        ("EDGE_SE2_XY 0 1 2 1 3 0", "line 1: found 6 values"),
        ("BR 0 1 0.5 2 0 1", "line 1: the range or a deviation"),
        ("EDGE_SE3_PRIORVEC 0 0 0 0 0 0 1 1 0 0 1 0 1", "line 1: these values are not a direction"),
        ("EDGE_PRIOR_XY 7 1 4 9 0 2", "no pose"),
    ],
)
def test_bad_lines_are_named(text, message, load):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("group", "form", "error"),
    [
        *((group, "g2o", 1e-9) for group in ("SE2", "SE3", "Sim3", "SL4")),
        *(
            (group, form, error)
            for group in ("SE2", "SE3")
            for form, error in (("pyfg", 1e-9), ("jrl", 0.1))
        ),
    ],
)
def test_a_graph_comes_back_with_its_cost_or_says_what_it_lost(group, form, error, tmp_path):
    sensors = {} if group == "SL4" else {"landmarks": 3, "ranges": 20}
    graph = deepcord.generate("grid", group=group, poses=27, robots=2, anisotropy=4, **sensors)
    lost = "".join(
        write_as(path := tmp_path / f"graph.{form}", replace(graph, poses=graph.ground_truth), form)
    )
    assert ("18 bearing" in lost, "18 sightings" in lost) == (form == "pyfg", form == "jrl")
    if form == "pyfg":
        graph = graph.subgraph(graph.robots >= 0, graph.factors.kinds.numpy() != 3)
    again = deepcord.load(path, model="full" if form == "jrl" else None)
    assert (again.edge_count, again.landmark_count) == (graph.edge_count, graph.landmark_count)
    assert again.cost(graph.ground_truth) == pytest.approx(
        graph.cost(graph.ground_truth), rel=error
    )
    torch.testing.assert_close(
        again.ground_truth if form == "pyfg" else again.poses, graph.ground_truth
    )


def test_the_commands_take_a_graph_with_landmarks(tmp_path, capsys):
    path, truth, out = (str(tmp_path / name) for name in ("graph.g2o", "truth.g2o", "out"))
    sensors = ["--poses=64", "--robots=2", "--landmarks=3", "--ranges=9"]
    assert main(["generate", *sensors, "--out", path, "--ground-truth", truth]) == 0
    capsys.readouterr()
    assert main(["info", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kinds"]["range"] == 9
    assert main(["solve", path, "--ground-truth", truth, "--out", out, "--json"]) == 0
    summary, saved = json.loads(capsys.readouterr().out), deepcord.load(f"{out}/solution.g2o")
    assert (summary["model"], summary["poses"], summary["landmarks"]) == ("full", 64, 3)
    assert (
        saved.cost(saved.poses) == pytest.approx(summary["cost"])
        and summary["trajectory_error"] < 0.2
    )
    assert len(np.loadtxt(f"{out}/robot_a.tum")) == 32
    assert main(["convert", path, "--out", f"{out}/poses.toro"]) == 0
    assert "these factors: 18 position, 18 bearing, 9 range" in capsys.readouterr().out
