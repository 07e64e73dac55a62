"""A folder holds the results of one run, and a user's own files stay."""

import json
import os

import pytest

import deepcord
from deepcord.cli import main
from deepcord.io.atomic import write_files
from deepcord.io.results_folder import replace_results

SOLVE = {"format_version": 1, "solver": "cord", "robot_names": ["a", "z"], "robust": True}
REPLAY = {"format_version": 1, "radio": {}, "robots": [{"name": "a"}, {"name": "z"}]}
AGENT = {"format_version": 1, "team": "7", "robot": "z", "history": []}
EARLIER = {
    "solve": {"summary.json": SOLVE, "solution.g2o": 0, "rejected.csv": 0, "report.html": 0},
    "replay": {"summary.json": REPLAY, "report.html": 0},
    "agent": {"robot_z.json": AGENT},
}
OWN = {"robot_q.tum": 0, "robot_q.json": {"robot": "q"}, "robot_z.checkpoint": 0, "notes.txt": 0}


def fill(folder, files):
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("run", EARLIER)
def test_an_earlier_run_goes_and_a_users_files_stay(tmp_path, run):
    fill(tmp_path, EARLIER[run] | {"robot_z.tum": 0} | OWN)
    replace_results(tmp_path, {"summary.json": ["{}"], "robot_a.tum": ["new"]})
    assert names(tmp_path) == {"summary.json", "robot_a.tum", *OWN}
    assert (tmp_path / "robot_a.tum").read_text() == "new\n"


@pytest.mark.parametrize("summary", [REPLAY, {"robot_names": ["q"], "solver": "mine"}, [1], None])
def test_a_name_alone_does_not_make_a_file_a_result(tmp_path, summary):
    own = {"solution.g2o": 0, "rejected.csv": 0, "robot_q.tum": 0}
    fill(tmp_path, own | {"summary.json": summary})
    replace_results(tmp_path, {"summary.json": ["{}"]})
    assert names(tmp_path) == {"summary.json", *own}


def test_an_earlier_result_stays_if_it_is_the_input(tmp_path):
    fill(tmp_path, EARLIER["solve"])
    replace_results(tmp_path, {"summary.json": ["{}"]}, inputs=[tmp_path / "solution.g2o"])
    assert names(tmp_path) == {"summary.json", "solution.g2o"}


def test_nothing_is_removed_if_a_write_fails(tmp_path):
    def full_disk():
        yield "half"
        raise OSError(28, "No space left on device")

    fill(tmp_path, EARLIER["solve"])
    with pytest.raises(OSError, match="No space"):
        replace_results(tmp_path, {"summary.json": full_disk()})
    assert names(tmp_path) == set(EARLIER["solve"])


def test_a_write_syncs_the_file_and_then_each_folder_with_a_new_name(tmp_path, monkeypatch):
    path, synced = tmp_path / "new" / "deeper" / "file", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write_files({path: ["line"]})
    assert synced[0] == (path.stat().st_ino, False)
    assert set(synced[1:]) == {(folder.stat().st_ino, True) for folder in path.parents[:3]}


def test_only_an_earlier_solution_is_solved_in_place(tmp_path, capsys):
    graph = deepcord.generate(poses=20, robots=2)
    deepcord.write_g2o(tmp_path / "solution.g2o", graph)
    command = ["solve", str(tmp_path / "solution.g2o"), "--rounds", "0", "--out", str(tmp_path)]
    assert main(command) == 2
    assert "would replace the input" in capsys.readouterr().err
    deepcord.solve(graph, rounds=0).save(tmp_path)
    assert main(command) == 0
    assert main([*command, "--times", str(tmp_path / "robot_a.tum")]) == 2
    assert "could replace the times" in capsys.readouterr().err
