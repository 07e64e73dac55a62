"""What was rejected is named as what it is, by the ids that the user gave."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from mistakes import EXPECTED, every_mistake

import deepcord
from deepcord.cli import main
from deepcord.graph.names import key_name
from deepcord.report.rejected import rejected_tally


@pytest.fixture(scope="module")
def solution():
    return every_mistake()


def printed(solution, tmp_path, monkeypatch, capsys):
    """The rows that `deepcord solve` prints for this solution, by their names."""
    deepcord.write_g2o(tmp_path / "graph.g2o", solution.graph)
    monkeypatch.setattr("deepcord.api.solve", lambda *_, **__: solution)
    assert main(["solve", str(tmp_path / "graph.g2o")]) == 0
    return dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())


def test_the_files_name_each_kind_and_its_nodes(solution, tmp_path):
    solution.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "rejected.csv").read_text().splitlines()))
    assert [(row["kind"], row["from_name"], row["to_name"]) for row in rows] == EXPECTED
    assert list(rows[0])[:6] == ["edge", "from", "to", "from_robot", "to_robot", "cost"]
    listed = json.loads((tmp_path / "summary.json").read_text())["rejected_edges"]
    (sighting,) = (edge for edge in listed if edge["kind"] == "sighting")
    ends = deepcord.symbol("a", 1), deepcord.symbol("l", 7), "a"
    assert (sighting["from"], sighting["to"], sighting["to_robot"]) == ends


def test_the_terminal_lists_a_few_and_counts_many(solution, tmp_path, monkeypatch, capsys):
    many = printed(solution, tmp_path, monkeypatch, capsys)["rejected"]
    assert many.startswith("2 priors, 1 odometry edge, 1 loop closure, 1 sighting, 1 range, ")
    few = np.zeros_like(solution.rejected)
    few[[e["edge"] for e in solution.rejected_edges if e["kind"] in ("sighting", "GPS fix")]] = True
    rows = printed(replace(solution, rejected=few), tmp_path, monkeypatch, capsys)
    assert rows["rejected"] == "sighting from pose a1 to landmark l7; GPS fix at pose b2"


def test_a_clean_solve_says_so_once(solution, tmp_path, monkeypatch, capsys):
    clean = replace(solution, rejected=np.zeros_like(solution.rejected))
    rows = printed(clean, tmp_path, monkeypatch, capsys)
    assert rows["rejected"] == "nothing" and "rejected" not in rows["cost"]


def test_plurals():
    edges = [{"kind": kind} for kind in ["fixed pose", *["GPS fix"] * 1200]]
    assert rejected_tally(edges) == "1,200 GPS fixes, 1 fixed pose"


@pytest.mark.parametrize(
    ("key", "name"),
    [
        (12, "12"),
        (1_700_000_000 * 10**9, "1700000000000000000"),
        (ord("x") << 56 | 12, "x12"),
        (ord("x") << 56 | ord("B") << 48 | 12, "xB12"),
        (ord("A") << 56 | 3 << 48 | 12, "A3:12"),
        (2**64 - 1, str(2**64 - 1)),
    ],
)
def test_keys_are_shown_as_gtsam_prints_them(key, name):
    assert key_name(key) == name


def test_a_free_landmark_is_named_by_its_symbol():
    builder, (first, second) = deepcord.GraphBuilder("SE2"), (ord("x") << 56 | k for k in (0, 1))
    builder.add_between(first, second, np.eye(3), 0.01)
    builder.add_prior(first, np.eye(3), 0.01)
    builder.add_range(second, ord("l") << 56 | 5, 2.0, 0.01)
    solution = deepcord.solve(builder.build(), solver="central")
    with pytest.raises(deepcord.InputError, match=r"leave 1 landmark \(l5\) free"):
        solution.covariances()
