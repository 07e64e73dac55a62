from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, observe, unroll

from deepcord.graph import Problem
from deepcord.groups import GROUPS, SE3
from deepcord.policy import features
from deepcord.policy.adaptive import AdaptivePolicy
from deepcord.policy.compact import CompactPolicy
from deepcord.policy.storage import load_policy, save_policy
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver
from deepcord.training import Episode, ScaleFreeLoss, SolverSettings
from deepcord.training import unroll as trace_of


@pytest.fixture(
    params=[CompactPolicy, partial(AdaptivePolicy, reads_cycle=True)], ids=["compact", "adaptive"]
)
def policy(request):
    """A policy whose outputs depend on every feature."""
    torch.manual_seed(0)
    policy = request.param(width=8)
    for weight in policy.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    return policy


def in_other_terms(problem, length, weight):
    """The same problem in another unit of length, with every weight scaled, in another frame."""
    scale = torch.diag(torch.tensor([length, length, length, 1], dtype=torch.float64))
    factors = problem.graph.factors
    factors = replace(
        factors,
        measurements=scale @ factors.measurements @ scale.inverse(),
        weights=weight * factors.weights * torch.tensor([1, length**-2], dtype=torch.float64),
    )
    frame = SE3.exp(torch.tensor([1.0, -2, 0.5, 30, 40, -50], dtype=torch.float64))
    start = frame @ scale @ problem.start @ scale.inverse()
    return Problem(replace(problem.graph, factors=factors), problem.partition, start)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_choices_do_not_depend_on_units_weights_or_frame(policy, levels, links):
    problem = make_problem(topology="torus", poses=90)
    # Rounding to powers of two does depend on the units.
    method = {"levels": levels, "policy": policy, "quantize": False}
    solver = make_solver("deepcord", lockstep=links.synchronous, **method)
    rounds = 15 if links.synchronous else 50
    first, second = (
        run(solver, p, links, rounds) for p in (problem, in_other_terms(problem, 100, 1e5))
    )
    assert first.parameters.std(axis=1).max() > 1e-3
    assert second.parameters == pytest.approx(first.parameters, rel=1e-3)
    assert second.costs == pytest.approx(1e5 * first.costs, rel=1e-5)


@pytest.mark.parametrize("group", GROUPS)
def test_one_stored_policy_serves_every_group(policy, group, tmp_path):
    save_policy(policy, tmp_path / "policy.safetensors")
    problem = make_problem(group)
    solvers = (
        make_solver("deepcord", lockstep=True, policy=each)
        for each in (policy, load_policy(tmp_path / "policy.safetensors"))
    )
    first, second = (unroll(s, [problem], [SYNCHRONOUS], 12)[1][-1].poses for s in solvers)
    assert torch.equal(first, second)
    assert problem.graph.cost(first.detach()) < problem.graph.cost(problem.start)


def test_the_scale_free_loss_ignores_scale_and_reaches_both_networks(policy):
    problem = make_problem(topology="torus", poses=90)
    episode = Episode([problem, in_other_terms(problem, 10, 1e4)], [SYNCHRONOUS] * 2)
    trace = trace_of(policy, episode, 12, SolverSettings(2, True, "gauss_newton"))
    losses = ScaleFreeLoss()(trace)["log_gap"]
    assert losses[0].item() == pytest.approx(losses[1].item(), abs=1e-3)
    assert losses[0] < -1
    losses.sum().backward()
    for network in (policy.local, policy.coarse):
        used = network["synchronous"] if isinstance(policy, CompactPolicy) else network
        assert all(weight.grad.abs().max() > 0 for weight in used.parameters())


@pytest.mark.parametrize("policy", [AdaptivePolicy], indirect=True)
@pytest.mark.parametrize("levels", [1, 2])
def test_the_adaptive_policy_is_not_told_the_kind_of_link(policy, levels):
    problem = make_problem(topology="torus", poses=90)
    method = {"levels": levels, "policy": policy, "quantize": False}
    told, untold, late = (
        run(make_solver("deepcord", lockstep=lockstep, **method), problem, links, 12).parameters
        for lockstep, links in [(True, SYNCHRONOUS), (False, SYNCHRONOUS), (False, LOSSY)]
    )
    assert untold == pytest.approx(told, rel=1e-5)
    assert late != pytest.approx(told, rel=0.1)


@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_the_compiled_network_chooses_as_torch_does(policy, links):
    problem = make_problem(topology="torus", poses=90)
    solver = make_solver("deepcord", lockstep=links.synchronous, levels=1, policy=policy)
    defined = unroll(solver, [problem], [links], 6)[1][-1].parameters
    with torch.no_grad():
        compiled = unroll(solver, [problem], [links], 6)[1][-1].parameters
    assert defined.mass.requires_grad
    torch.testing.assert_close(vars(compiled), vars(defined), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("policy", [AdaptivePolicy], indirect=True)
def test_a_policy_that_begins_to_read_the_cycle_decides_as_before(policy):
    problem, wider = make_problem(topology="torus", poses=90), policy.reading_cycle()
    before, after = (
        run(make_solver("deepcord", lockstep=True, policy=each), problem, SYNCHRONOUS, 12)
        for each in (policy, wider)
    )
    assert wider.config["reads_cycle"] and np.array_equal(before.parameters, after.parameters)


@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_a_device_computes_the_features_that_the_host_does(links):
    seen = [observe(make_problem(), links, rounds) for rounds in (1, 2, 5)]
    on_host = on_device = features.History.of(seen[0].views)
    for observation in seen:
        expected, on_host = features.local_features(observation, on_host)
        found, on_device = features._on_device(observation, on_device)
        torch.testing.assert_close(found, expected)
