"""The frame of a solution whose priors and fixed nodes hold it in some ways only."""

import numpy as np
import pytest
import torch

import deepcord
from deepcord import GraphBuilder
from deepcord.groups import SE2, SE3

FAR = SE3.exp(torch.tensor([0, 0, 0.8, 100, 50, 7.0], dtype=torch.float64))
STEP = SE3.exp(torch.tensor([0, 0, 0.3, 2, 0, 0.0], dtype=torch.float64))
PRIORS = {
    "gravity": lambda b: b.add_direction_prior(1, [0, 0, 1], [0, 0, 1], 1e-4),
    "rotation": lambda b: b.add_rotation_prior(0, FAR[:3, :3], 1e-4),
    "one fix": lambda b: b.add_position_prior(1, (FAR @ STEP)[:3, 3], 0.1),
    "no altitude": lambda b: b.add_position_prior(0, [*FAR[:2, 3], 0], information=[9, 9, 0]),
}


def walk(prior):
    builder = GraphBuilder("SE3")
    for key in range(4):
        builder.add_pose(key, FAR @ STEP.matrix_power(key))
        builder.add_between(key, key + 1, STEP, 0.01)
    builder.add_sighting(3, 100, [1, 2, 3], 0.1)
    PRIORS[prior](builder)
    return builder


@pytest.mark.parametrize("prior", PRIORS)
def test_a_map_stays_at_its_vertices_in_what_the_priors_leave_open(prior):
    solution = deepcord.solve(walk(prior).build(), solver="central")
    torch.testing.assert_close(solution.poses[0], FAR, atol=1e-5, rtol=0)
    assert solution.graph.cost(solution.nodes) < 1e-8


def test_covariances_hold_the_first_pose_in_what_gravity_leaves_open():
    found = deepcord.solve(walk("gravity").build(), solver="central").covariances()
    pinned = walk("gravity")
    pinned.add_prior(0, FAR, information=[0, 0, 1e12, 1e12, 1e12, 1e12])
    expected = deepcord.solve(pinned.build(), solver="central").covariances()
    assert (found.partly_held, expected.partly_held) == ((0,), ())
    for key in expected:
        torch.testing.assert_close(found[key], expected[key], atol=1e-8, rtol=1e-6)


def test_surveyed_beacons_set_the_frame_though_no_pose_has_an_estimate():
    builder, step = GraphBuilder("SE2"), SE2.exp(torch.tensor([2, 0, 0.3], dtype=torch.float64))
    first = SE2.exp(torch.tensor([50, 30, 1.0], dtype=torch.float64))
    beacons = dict(enumerate(first[:2, 2].numpy() + np.array([[9, 0], [0, 8], [-7, -5]]), 100))
    for key, place in beacons.items():
        builder.add_landmark(key, place, fixed=True)
    for pose in range(5):
        builder.add_between(pose, pose + 1, step, 0.01)
        position = (first @ step.matrix_power(pose))[:2, 2].numpy()
        for key, place in beacons.items():
            builder.add_range(pose, key, np.linalg.norm(place - position), 0.01)
    solution = deepcord.solve(builder.build(), robots=2)
    torch.testing.assert_close(solution.poses[0], first, atol=1e-4, rtol=0)
    np.testing.assert_allclose(solution.landmarks, [*beacons.values()])
