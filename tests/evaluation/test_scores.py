import numpy as np
import pytest
import torch
from problems import make_problem

from deepcord.evaluation.metrics import cloud_distances, gaps, map_distances, rounds_to_gap
from deepcord.evaluation.profiles import performance_profile, profile_area
from deepcord.evaluation.schedules import mean_schedule, phase_means
from deepcord.graph.alignment import rigidly_aligned, trajectory_error


def test_gap_is_relative_to_the_start_and_floored():
    history = gaps([12, 7, 2.01, 1.9], optimum=2)
    assert history == pytest.approx([1, 0.5, 1e-3, 1e-8])
    assert rounds_to_gap(history, 0.5) == 1
    assert rounds_to_gap(history[:2], 1e-3) is None
    assert list(gaps([0, 1e-20], optimum=0)) == [1e-8, 1e-8]


def test_profile_counts_the_runs_solved_in_each_round():
    profile = performance_profile([[1, 0.001, 0.001, 0.5], [1, 1, 0.01, 0.001]], 0.01)
    assert list(profile) == [0, 0.5, 1, 0.5]
    assert profile_area(profile, 2) == 0.75
    assert profile_area(profile) == pytest.approx(2 / 3)


def test_schedules_weigh_runs_equally_and_split_into_thirds():
    ramp = np.arange(6.0)[:, None, None] * np.array([1, 2, 3])
    schedule = mean_schedule([2 * ramp, np.zeros((6, 5, 3))])
    assert phase_means(schedule) == pytest.approx(np.outer([0.5, 2.5, 4.5], [1, 2, 3]))


def test_accuracy_and_completion_look_in_opposite_directions():
    assert cloud_distances(np.array([[0.0, 1]]), np.array([[0.0, 0], [0, 6]])) == (1, 3, 2)


@pytest.mark.parametrize("name", ["SE2", "SE3", "Sim3", "SL4"])
def test_errors_ignore_the_world_frame(name):
    problem = make_problem(name, poses=12, noise=0.01)
    group, truth = problem.graph.group, problem.graph.ground_truth
    frame = group.exp(torch.linspace(-0.3, 0.3, group.dof, dtype=torch.float64))
    assert trajectory_error(group, frame @ truth, truth) < 1e-9
    assert trajectory_error(group, problem.start, truth) > 1e-3
    assert max(map_distances(group, frame @ truth, truth)) < 1e-9
    assert min(map_distances(group, problem.start, truth)) > 1e-3


def test_alignment_agrees_with_evo_and_never_reflects():
    from evo.core.geometry import umeyama_alignment

    points = np.random.default_rng(0).normal(size=(20, 3))
    mirrored = points * [1, 1, -1] + 3
    rotation, shift, _ = umeyama_alignment(points.T, mirrored.T)
    aligned = rigidly_aligned(torch.from_numpy(points), torch.from_numpy(mirrored))
    assert aligned.numpy() == pytest.approx(points @ rotation.T + shift)
