import json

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
