import json

import gtsam
import pytest
import torch

from deepcord import load
from deepcord.cli import main

A, B = ord("a") << 56, ord("b") << 56
STRANGERS = (
    f"EDGE_SE2 {A} {A + 1} 1 0 0 1 0 0 2 0 1\nEDGE_SE2 {B} {B + 1} 1 0 0 1 0 0 1 0 1\n"
    f"EDGE_PRIOR_SE2 {A} 5 5 0 1 0 0 1 0 1\nVERTEX_TAG 9\n"
)


def test_info_counts_and_warns(tmp_path, capsys):
    (tmp_path / "team").write_text(STRANGERS)
    assert main(["info", str(tmp_path / "team"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [facts[name] for name in ("poses", "edges", "priors", "components")] == [4, 2, 1, 2]
    assert main(["info", str(tmp_path / "team"), "--ignore-priors"]) == 0
    printed = capsys.readouterr().out
    for expected in (
        "priors: 0",
        "1 VERTEX_TAG",
        "ids      symbols",
        "never met another: a, b",
        "no loops",
    ):
        assert expected in printed


def test_robots_that_never_met_each_get_a_trajectory(tmp_path, capsys):
    (tmp_path / "team").write_text(STRANGERS)
    assert main(["solve", str(tmp_path / "team"), "--solver", "cord", "--out", str(tmp_path)]) == 0
    assert "2 unconnected parts" in capsys.readouterr().err
    for robot in "ab":
        assert len((tmp_path / f"robot_{robot}.tum").read_text().splitlines()) == 2


def test_convert_says_what_is_lost_and_spares_existing_files(tmp_path, capsys):
    source, result = tmp_path / "team", tmp_path / "team.csv"
    source.write_text(STRANGERS)
    assert main(["convert", str(source), str(result)]) == 0
    printed = capsys.readouterr().out
    for expected in ("lost     priors", "only kappa and tau", "SE2 becomes SE3"):
        assert expected in printed
    assert load(result).edge_count == 2
    assert main(["convert", str(source), str(result)]) == 2
    assert main(["convert", str(source), "--out", str(source), "--to", "jrl"]) == 2
    assert source.read_text() == STRANGERS


def test_plain_ids_and_their_table_lead_back_to_the_graph(tmp_path, capsys):
    source, plain, back = (str(tmp_path / name) for name in ("team", "plain.g2o", "back.g2o"))
    (tmp_path / "team").write_text(f"{STRANGERS}EDGE_SE2_XY {B} {ord('l') << 56} 1 1 1 0 1\n")
    assert main(["convert", source, "--out", back]) == 0
    assert "ids      symbols, which GTSAM reads and g2o does not" in capsys.readouterr().out
    assert main(["convert", source, "--out", plain, "--plain-ids"]) == 0
    assert "ids      plain" in capsys.readouterr().out
    assert load(plain).keys[:5].tolist() == [0, 1, 2, 3, 4]
    table = tmp_path / "plain.g2o.ids.csv"
    assert table.read_text().splitlines()[::3] == ["plain_id,id,robot", f"2,{B},b"]
    assert main(["convert", plain, "--out", back, "--restore-ids", str(table)]) == 0
    first, last = load(source), load(back)
    assert (last.keys.tolist(), last.robot_names) == (first.keys.tolist(), ("a", "b"))
    assert torch.equal(last.factors.edges, first.factors.edges)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("0,5,a", "no row for node 1"),
        ("0,5,a\n1,4,a", "repeats or reorders"),
        ("0,6.99E+18,a", "line 1: '6.99E+18' is not a node id"),
        ("0;5;a", "line 1: found 1 values"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(table, cause, tmp_path, capsys):
    (tmp_path / "graph").write_text("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1")
    (tmp_path / "table").write_text(table)
    paths = [str(tmp_path / name) for name in ("graph", "out.g2o", "table")]
    assert main(["convert", *paths[:2], "--restore-ids", paths[2]]) == 2
    assert cause in capsys.readouterr().err


def test_toro_says_that_gtsam_takes_its_information_for_a_covariance(tmp_path, capsys):
    (tmp_path / "graph").write_text("EDGE_SE2 0 1 1 0 0 4 0 0 9 0 16")
    assert main(["convert", str(tmp_path / "graph"), out := str(tmp_path / "graph.toro")]) == 0
    for said in (capsys.readouterr().out, (tmp_path / "graph.toro").read_text()):
        assert "GTSAM reads it as a covariance" in said
    assert gtsam.load2D(out)[0].at(0).noiseModel().sigmas() == pytest.approx([2, 3, 4])
