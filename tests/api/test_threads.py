import numpy as np
import pytest
import torch

import deepcord
from deepcord.linalg import BlockPattern, cholesky
from deepcord.linalg.symbolic import independent_runs
from deepcord.threads import in_parallel, sharing_cores, torch_threads


@pytest.mark.parametrize("solver", ["deepcord", "central"])
def test_results_do_not_depend_on_the_number_of_threads(solver, monkeypatch):
    graph, runs = deepcord.generate("grid", poses=2744, robots=3, anisotropy=2), []

    def watched(*arguments):
        runs.append(independent_runs(*arguments))
        return runs[-1]

    monkeypatch.setattr(cholesky, "independent_runs", watched)
    monkeypatch.setattr(cholesky, "_LEAST_SHARED_NUMBERS", 0)
    solutions = []
    for threads in (1, 2, 5):
        with torch_threads(threads):
            solutions.append(deepcord.solve(graph, solver=solver, rounds=8))
            assert torch.get_num_threads() == threads
    assert max(map(len, runs)) > 2
    for other in solutions[1:]:
        assert other.poses.equal(solutions[0].poses)
        assert np.array_equal(other.costs, solutions[0].costs)


@pytest.mark.parametrize("seed", range(8))
def test_no_run_of_panels_updates_another(seed):
    random = np.random.default_rng(seed)
    ends = random.integers(300, size=(int(random.integers(50, 700)), 2))
    analysis = BlockPattern.from_pairs(300, torch.from_numpy(ends)).analysis
    panels = analysis.panels
    bounds = independent_runs(panels, analysis.eliminated_panels, 3)
    sources = np.repeat(np.arange(analysis.eliminated_panels), np.diff(panels.row_starts))
    own, updated = (np.digitize(each, bounds) for each in (sources, panels.of_column[panels.rows]))
    assert ((own == updated) | (updated == len(bounds))).all()


def test_a_helpers_error_reaches_the_caller():
    with torch_threads(2), sharing_cores(), pytest.raises(ZeroDivisionError):
        in_parallel(lambda job: 1 / job, [1, 0])
