import json
from pathlib import Path

import pytest

import deepcord
from deepcord.cli import main
from deepcord.synthetic import TOPOLOGIES

TRIANGLE = """\
EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1
EDGE_SE2 1 2 1 0 0 1 0 0 1 0 1
EDGE_SE2 0 2 2.3 0 0 1 0 0 1 0 1
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("triangle.g2o").write_text(TRIANGLE)


def test_json_is_alone_on_stdout_and_warnings_go_to_stderr(capsys):
    Path("triangle.g2o").write_text(TRIANGLE + "VERTEX_XY 7 0 0")
    assert main(["solve", "triangle.g2o", "--robots", "2", "--rounds", "3", "--json"]) == 0
    out, err = capsys.readouterr()
    summary = json.loads(out)
    expected = {"group": "SE2", "poses": 3, "edges": 3, "robots": 2, "solver": "deepcord"}
    assert expected.items() <= summary.items()
    assert summary["cost"] == pytest.approx(3 * 0.1**2)
    assert (summary["rounds"], len(summary["costs"])) == (3, 4)
    assert {"initial_cost", "bytes_sent", "seconds", "status"} <= set(summary)
    assert "have no edge" in summary["warnings"][0]
    assert summary["warnings"][0] in err


def test_generate_then_solve(capsys):
    options = "helix --poses 30 --robots 2 --seed 4 --out graph.g2o --ground-truth true.g2o"
    assert main(["generate", *options.split()]) == 0
    truth = deepcord.generate("helix", poses=30, robots=2, seed=4).ground_truth
    assert deepcord.load("true.g2o").poses.allclose(truth)
    assert main(["solve", "graph.g2o", "--rounds", "10", "--out", "new/out"]) == 0
    names = {path.name for path in Path("new/out").iterdir()}
    assert names >= {"solution.g2o", "summary.json", "robot_a.tum", "robot_b.tum"}
    solved = deepcord.load("new/out/solution.g2o")
    assert f"-> {solved.cost(solved.poses):.7g}" in capsys.readouterr().out


def test_help_lists_every_topology(capsys):
    with pytest.raises(SystemExit):
        main(["generate", "--help"])
    text = capsys.readouterr().out
    assert all(topology in text for topology in TOPOLOGIES)


@pytest.mark.parametrize(
    ("extra_line", "arguments", "cause"),
    [
        ("", "missing.g2o", "missing.g2o does not exist"),
        ("EDGE_SE2 2 3 1", "triangle.g2o", "triangle.g2o, line 4"),
        ("EDGE_SE2 2 3 nan 0 0 1 0 0 1 0 1", "triangle.g2o", "line 4: a value is NaN"),
        ("EDGE_SE2 2 3 1 0 0 1 0 0 1 0 -1", "triangle.g2o", "line 4: the information is negative"),
        ("", "triangle.g2o --robots 4", "3 nodes among 4 robots"),
        ("", "triangle.g2o --init file", "--init tree"),
        ("", "triangle.g2o --out triangle.g2o", "not a folder"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_output(capsys, extra_line, arguments, cause):
    Path("triangle.g2o").write_text(TRIANGLE + extra_line)
    Path("out").mkdir()
    Path("out/solution.g2o").write_text("earlier")
    assert main(["solve", "--out", "out", "--json", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert len(err.splitlines()) == 1
    assert cause in err
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_solve_then_certify(capsys):
    assert main(["certify", "triangle.g2o"]) == 2
    assert main(["solve", "triangle.g2o", "--solver", "central", "--out", "out"]) == 0
    assert main(["certify", "out/solution.g2o"]) == 0
    assert "\ncertified" in capsys.readouterr().out
    assert main(["certify", "out/solution.g2o", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["lower_bound"] == pytest.approx(0.03)


def test_generate_submaps_along_a_trajectory(capsys):
    deepcord.write_tum("path.txt", deepcord.generate("helix", poses=80, robots=1))
    command = ["generate", "--trajectory", "path.txt", "--poses", "50", "--out", "graph.g2o"]
    assert main([*command, "--edges", "53"]) == 0
    assert "simulated SL4, poses: 50, edges: 53, robots: 4" in capsys.readouterr().out
    assert deepcord.load("graph.g2o").robot_names == ("a", "b", "c", "d")
    assert main([*command, "--group", "SE3"]) == 2
