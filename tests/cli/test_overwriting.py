"""Results never replace, or pass for, a user's input."""

import pytest

import deepcord
from deepcord.cli import main


@pytest.fixture
def folder(tmp_path):
    deepcord.write_g2o(tmp_path / "team.g2o", deepcord.generate(poses=30, robots=2))
    assert main(["solve", str(tmp_path), "--rounds", "2", "--out", str(tmp_path)]) == 0
    return tmp_path


def test_a_solution_beside_its_input_is_not_read_as_another_robot(folder):
    graph = deepcord.load(folder)
    assert graph.edge_count == deepcord.load(folder / "team.g2o").edge_count
    assert any("earlier result" in warning for warning in graph.warnings)


def test_results_may_not_replace_the_ground_truth(folder, capsys):
    before = (folder / "robot_a.tum").read_bytes()
    flags = ["--ground-truth", str(folder), "--out", str(folder)]
    assert main(["solve", str(folder / "team.g2o"), *flags]) == 2
    assert "ground truth" in capsys.readouterr().err
    assert (folder / "robot_a.tum").read_bytes() == before


@pytest.mark.parametrize("option", [{"tolerance": "1e-3"}, {"drop": "x"}, {"policy": 3}])
def test_an_option_of_the_wrong_type_is_named(option):
    with pytest.raises(deepcord.InputError, match=next(iter(option))):
        deepcord.solve(deepcord.generate(poses=10, robots=2), **option)
