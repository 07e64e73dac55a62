"""The optimum's gradients, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import deepcord
from deepcord import differentiable_solve
from deepcord.graph.models import under_full_model
from deepcord.synthetic.missions import mission

GROUPS = ["SE2", "SE3", "Sim3", "SL4"]


def small(group="SE3", **options):
    return deepcord.generate(group=group, **{"poses": 27, "robots": 2, "loop_density": 3} | options)


def random_like(tensor, seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(tensor.shape, generator=generator, dtype=torch.float64)


def assert_gradient_is_right(solved, value, direction):
    """Along one direction, by Richardson's central differences."""
    value = value.clone().requires_grad_()
    weights = random_like(poses := solved(value), 1)
    (gradient,) = torch.autograd.grad((poses * weights).sum(), value)
    with torch.no_grad():
        losses = [(solved(value + 1e-5 * k * direction) * weights).sum() for k in (-2, -1, 1, 2)]
    slope = float(np.dot(losses, [1, -8, 8, -1])) / 12e-5
    assert abs(slope) > 1e-3 and float((gradient * direction).sum()) == pytest.approx(
        slope, rel=1e-5
    )


def assert_both_gradients_are_right(graph):
    measurements, information = graph.factors.measurements, graph.factors.information
    change = random_like(measurements, 0)
    assert_gradient_is_right(lambda x: differentiable_solve(graph, x), measurements, change)
    if information is not None:
        scales, change = information.diagonal(dim1=1, dim2=2).sqrt(), random_like(information, 0)
        change = (change + change.mT) * scales[:, None] * scales[..., None]
        assert_gradient_is_right(
            lambda x: differentiable_solve(graph, None, x), information, change
        )


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("noise", [1, 6], ids=["small", "large"])
@pytest.mark.parametrize("anisotropy", [1, 5], ids=["chordal", "full"])
def test_gradients_agree_with_finite_differences(group, noise, anisotropy):
    assert_both_gradients_are_right(small(group, noise=noise, anisotropy=anisotropy))


def test_gradients_pass_through_landmarks_ranges_and_priors():
    assert_both_gradients_are_right(small("SE2", poses=40, landmarks=5, ranges=20))
    assert_both_gradients_are_right(mission(poses=200, robots=2)[0])


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("with_vertices", [True, False])
def test_the_poses_and_their_frame_are_those_of_solve(group, with_vertices):
    graph = small(group) if with_vertices else replace(small(group), poses=None)
    expected = deepcord.solve(graph, solver="central", robust=False, tolerance=1e-12).poses
    torch.testing.assert_close(differentiable_solve(graph), expected, rtol=0, atol=1e-5)
    assert_both_gradients_are_right(graph)


def test_a_frame_that_one_gps_fix_leaves_open_is_held():
    graph, builder = small("SE2"), deepcord.GraphBuilder("SE2")
    for ends, measurement in zip(
        graph.factors.edges.tolist(), graph.factors.measurements, strict=True
    ):
        builder.add_between(*ends, measurement, 0.01)
    builder.add_position_prior(5, [3.0, 4.0], 0.1)
    graph, keys = builder.build(), slice(2, 4)

    def relative(measurements):
        return graph.group.between(*differentiable_solve(graph, measurements)[keys])

    measurements = graph.factors.measurements
    assert_gradient_is_right(relative, measurements, random_like(measurements, 0))


def test_a_batch_gives_what_its_graphs_give_alone():
    graphs = [under_full_model(small(poses=poses, seed=poses)) for poses in (27, 40, 12)]
    information = [graph.factors.information.clone().requires_grad_() for graph in graphs]
    together = differentiable_solve(graphs, information=information)
    alone = [differentiable_solve(g, None, x) for g, x in zip(graphs, information, strict=True)]
    torch.testing.assert_close(together, alone)
    gradients = (
        torch.autograd.grad(sum(poses.square().sum() for poses in each), information)
        for each in (together, alone)
    )
    torch.testing.assert_close(*gradients)


def test_a_batch_may_mix_groups_models_priors_and_ranges():
    graphs = [
        small(),
        small("SE2"),
        under_full_model(small(seed=1)),
        *(mission(group="SE2", poses=60, robots=2, seed=seed)[0] for seed in (0, 1)),
        *(deepcord.generate(poses=27, ranges=9, landmarks=3, seed=seed) for seed in (0, 1)),
    ]
    measurements = [graph.factors.measurements for graph in graphs[:5]] + [None, None]
    alone = [*map(differentiable_solve, graphs, measurements)]
    torch.testing.assert_close(differentiable_solve(graphs, measurements), alone, atol=1e-6, rtol=0)


def test_one_float32_matrix_may_serve_all_edges():
    information = torch.diag(torch.tensor([9.0, 1.0, 50.0])).requires_grad_()
    differentiable_solve(small("SE2"), information=information).square().sum().backward()
    assert information.grad.shape == (3, 3) and information.grad.abs().max() > 0
    assert float((information.grad * information.detach()).sum()) == pytest.approx(0, abs=1e-4)


def test_what_the_backward_pass_holds_does_not_grow_with_the_iterations():
    def steps_back(noise):
        graph = small(noise=noise)
        measurements = graph.factors.measurements.clone().requires_grad_()
        waiting, seen = [differentiable_solve(graph, measurements).grad_fn], set()
        while waiting:
            if (step := waiting.pop()) is not None and step not in seen:
                seen.add(step)
                waiting += [earlier for earlier, _ in step.next_functions]
        return len(seen)

    assert steps_back(0.01) == steps_back(6)


def test_unusable_arguments_are_refused():
    graph = small()
    for arguments, words in [
        (("graph.g2o",), "needs a FactorGraph"),
        ((graph, torch.zeros(3, 4, 4)), "must have shape"),
        ((graph, None, torch.full((6, 6), torch.nan)), "NaN"),
        (([graph, graph], [None]), "each of the 2 graphs"),
    ]:
        with pytest.raises(deepcord.InputError, match=words):
            differentiable_solve(*arguments)


def test_a_free_landmark_is_named():
    builder = deepcord.GraphBuilder("SE2")
    builder.add_between(0, 1, np.eye(3), 0.01)
    builder.add_range(1, 7, 2.0, 0.01)
    with pytest.raises(deepcord.InputError, match=r"1 landmark \(7\) free"):
        differentiable_solve(builder.build())


def test_a_graph_does_not_drop_gradients_in_silence():
    step = torch.eye(3, requires_grad=True)[None]
    with pytest.warns(UserWarning, match="differentiable_solve"):
        deepcord.FactorGraph.from_arrays("SE2", [[0, 1]], step)
