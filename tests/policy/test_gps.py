from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, observe, unroll

from deepcord.errors import InputError
from deepcord.graph import Batch
from deepcord.groups import SE2, SE3
from deepcord.policy.attributes import symlog
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.gps import GpsPolicy
from deepcord.policy.heads import (
    SMOOTH_OUTPUTS,
    anchored_parameters,
    free_outputs,
    free_parameters,
    smooth_parameters,
)
from deepcord.policy.rwse import return_probabilities
from deepcord.policy.schedule import heavy_ball
from deepcord.solvers import Cord


def small_policy(group="SE3", **options):
    torch.manual_seed(0)
    return GpsPolicy(group, width=16, layers=2, heads=2, **options)


def stacked(parameters):
    return torch.stack([parameters.mass, parameters.damping, parameters.step], 1)


def test_rwse_equals_dense_powers(monkeypatch):
    monkeypatch.setattr("deepcord.policy.rwse._ROWS_AT_ONCE", 7)
    edges = np.random.default_rng(0).integers(0, 19, (40, 2))
    adjacency = np.zeros((20, 20))
    np.add.at(adjacency, tuple(edges.T), 1)
    adjacency += adjacency.T
    walk = adjacency / np.maximum(adjacency.sum(1, keepdims=True), 1)
    expected = np.stack([np.linalg.matrix_power(walk, k).diagonal() for k in range(1, 9)], 1)
    np.testing.assert_allclose(return_probabilities(20, edges, 8), expected, atol=1e-14)


def test_symlog_has_unit_slope_at_zero():
    values = torch.tensor([-3.0, 0.0, 1.0], requires_grad=True)
    torch.testing.assert_close(symlog(values), torch.tensor([0.25, 1.0, 2.0]).log())
    (slopes,) = torch.autograd.grad(symlog(values).sum(), values)
    torch.testing.assert_close(slopes, torch.tensor([0.25, 1.0, 0.5]))


@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY])
def test_attributes_are_those_of_the_paper(links):
    seen = observe(make_problem(), links, rounds=8)
    views = seen.views
    batch = seen.to_pyg(dtype=torch.float64)
    attributes = batch.x, batch.edge_attr[::2], batch.robot_attr
    nodes, edges, robots = (x.sign() * x.abs().expm1() for x in attributes)
    graph = AugmentedGraph.of(views)
    nodes = nodes[graph.order.argsort()]
    assert (nodes.shape[1], edges.shape[1], robots.shape[1]) == (13, 14, 4)
    assert len(edges) > len(views.factors)

    own, ghosts = nodes[: views.own_count], nodes[views.own_count :]
    torch.testing.assert_close(own[:, :12], torch.cat([seen.velocity, seen.gradient], 1))
    torch.testing.assert_close(ghosts[:, :6], seen.ghost_velocity)
    assert not own[:, 12].any()
    late = (seen.link_age * seen.link_step)[views.ghost_link]
    torch.testing.assert_close(ghosts[:, 12], torch.ones_like(late) if seen.lockstep else late)
    touching = (graph.factors.edges < views.own_count).any(1)
    torch.testing.assert_close(edges[touching, :12].square().sum(1), seen.edge_costs)

    first, mine = views.edge_view == 0, views.own_view == 0
    squares = [
        seen.edge_costs[first & ~views.edge_inter],
        seen.edge_costs[first & views.edge_inter],
        seen.gradient[mine].square().sum(1),
        (0.25 * seen.velocity[mine]).square().sum(1),
    ]
    torch.testing.assert_close(robots[0], torch.stack([part.mean().sqrt() for part in squares]))


def test_the_papers_head():
    parameters = stacked(free_parameters(torch.tensor([[0.0, -50.0, 0.0]])))
    torch.testing.assert_close(parameters, torch.tensor([[0.703147, 0.01, 0.5]]))
    inverted = stacked(free_parameters(free_outputs(0.7, 0.8, 0.15)[None]))
    torch.testing.assert_close(inverted, torch.tensor([[0.7, 0.8, 0.15]]))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("disturbance", [3.0, float("nan")])
def test_nothing_leaks_between_robots(training, disturbance):
    policy, seen = small_policy().train(training), observe(make_problem())
    views, memory = seen.views, policy.init(seen.views)
    others = views.node_view != 1
    shift = torch.zeros_like(seen.poses)
    shift[others, 0, -1] = disturbance * torch.arange(int(others.sum())).double()
    factor = torch.where(others, disturbance, 1.0)[:, None]
    disturbed = replace(
        seen,
        poses=seen.poses + shift,
        gradient=seen.gradient * factor[: views.own_count],
        ghost_velocity=seen.ghost_velocity * factor[views.own_count :],
    )
    with torch.set_grad_enabled(training):
        (before, kept), (after, changed) = policy(seen, memory), policy(disturbed, memory)
    assert torch.equal(stacked(before)[1], stacked(after)[1])
    assert torch.equal(kept.context[1], changed.context[1])
    assert not torch.equal(stacked(before)[0], stacked(after)[0])


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
def test_a_robot_alone_decides_as_it_does_in_a_batch(group):
    solver = Cord(small_policy(group), lockstep=True)
    problems = [make_problem(group, poses=30), make_problem(group, poses=60, robots=2, seed=1)]
    _, (together,) = unroll(solver, problems, [SYNCHRONOUS] * 2, 1)
    alone = Batch.of(problems[:1], solver.reach, robot=1)
    state = solver.init(alone.views, alone.start)
    state = solver.step(state, state.ghosts)
    expected = stacked(together.parameters)[1:2]
    torch.testing.assert_close(stacked(state.parameters), expected, atol=1e-5, rtol=0)


def test_the_context_reaches_the_next_round():
    policy, seen = small_policy(), observe(make_problem())
    first, memory = policy(seen, policy.init(seen.views))
    assert not torch.equal(stacked(first), stacked(policy(seen, memory)[0]))


@pytest.mark.parametrize("training", [True, False])
def test_attention_allocates_no_quadratic_matrix(training):
    policy = small_policy().train(training)
    seen = observe(make_problem(poses=4000, robots=2), rounds=1)
    memory = policy.init(seen.views)
    with torch.set_grad_enabled(training), torch.profiler.profile(profile_memory=True) as profile:
        policy(seen, memory)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 4 * 2000**2


@pytest.mark.parametrize(
    ("links", "schedule"),
    [
        (SYNCHRONOUS, heavy_ball(1.5, 3)),
        (LOSSY, heavy_ball(0.03, 3, warmup=15)),
    ],
)
def test_an_untrained_anchored_policy_follows_its_schedule(links, schedule):
    policies = small_policy(anchored=True), schedule
    solvers = [Cord(policy, lockstep=links.synchronous) for policy in policies]
    learned, fixed = (unroll(each, [make_problem()], [links], 20)[1][-1] for each in solvers)
    torch.testing.assert_close(learned.poses, fixed.poses)
    torch.testing.assert_close(stacked(learned.parameters), stacked(fixed.parameters))


@pytest.mark.parametrize("lockstep", [True, False])
def test_no_departure_takes_the_anchored_head_far_from_stability(lockstep):
    corners = torch.cartesian_prod(*[torch.tensor([-30.0, 30.0], dtype=torch.float64)] * 4)
    chosen = anchored_parameters(corners, 50, lockstep)
    limit = 1 + chosen.momentum if lockstep else 0.061
    assert (chosen.rate > 0).all() and (chosen.rate < limit).all()
    assert (chosen.momentum >= 0).all() and (chosen.momentum < 1).all()


def test_the_smooth_head_has_no_jump_and_stays_stable_in_lockstep():
    zeros, age = torch.zeros(1, SMOOTH_OUTPUTS, dtype=torch.float64), torch.tensor([3.0]).double()
    damping = torch.cat([smooth_parameters(zeros, k, False, age).damping for k in range(200)])
    assert (damping[1:] / damping[:-1]).log().abs().max() < 0.45
    corners = torch.cartesian_prod(*[torch.tensor([-1e6, 1e6], dtype=torch.float64)] * 2)
    for round_ in (0, 1, 10, 5000):
        chosen = smooth_parameters(corners, round_, True, 0 * age)
        assert (chosen.rate > 0).all() and (chosen.rate < 1 + chosen.momentum).all()
        assert (chosen.momentum > -1e-12).all() and (chosen.momentum < 1).all()


def test_short_and_long_delays_have_outputs_of_their_own():
    def rate(delay, output):
        policy = small_policy(anchored=True, anchor="smooth", invariants=True)
        policy.network.output.bias.data[output] = -1
        last = unroll(Cord(policy), [make_problem()], [replace(LOSSY, delay=delay)], 40)[1][-1]
        return float(last.parameters.rate.detach().mean())

    short, long = 2, SMOOTH_OUTPUTS - 3
    assert [rate(1, long), rate(14, short)] == pytest.approx([0.03] * 2, rel=1e-3)
    assert max(rate(1, short), rate(14, long)) < 0.015


def test_the_adaptive_head_slows_with_the_delay_and_departs_at_each_age_apart():
    def rate(delay, output=None):
        policy = small_policy(anchored=True, anchor="adaptive")
        if output is not None:
            policy.network.output.bias.data[output] = -1
        last = unroll(Cord(policy), [make_problem()], [replace(LOSSY, delay=delay)], 70)[1][-1]
        return float(last.parameters.rate.detach().mean())

    fresh, short, long = rate(0), rate(2), rate(20)
    assert fresh > 2 * short > 10 * long
    assert rate(0, output=0) < 0.9 * fresh and rate(20, output=0) == pytest.approx(long)


@pytest.mark.parametrize(("training", "calls"), [(True, 3), (False, 9)])
def test_the_layers_are_held_only_while_training_and_the_head_never(training, calls):
    policy, layer, head = small_policy(hold=4).train(training), [], []
    policy.network.layers[0].register_forward_hook(lambda *_: layer.append(1))
    policy.network.output.register_forward_hook(lambda *_: head.append(1))
    unroll(Cord(policy), [make_problem()], [LOSSY], 9)
    assert (len(layer), len(head)) == (calls, 9)


def test_a_planar_graph_is_read_as_the_same_graph_in_space():
    flat = make_problem("SE2")
    factors = flat.graph.factors
    factors = replace(factors, group=SE3, measurements=SE2.to_rigid(factors.measurements))
    graph = replace(flat.graph, factors=factors, poses=None, ground_truth=None)
    spatial = replace(flat, graph=graph, start=SE2.to_rigid(flat.start))
    solver = Cord(small_policy())
    planar, laid_flat = (unroll(solver, [p], [LOSSY], 6)[1][-1] for p in (flat, spatial))
    chosen = stacked(planar.parameters), stacked(laid_flat.parameters)
    torch.testing.assert_close(*chosen, atol=1e-5, rtol=0)


def test_a_lost_problem_leaves_the_gradient_of_the_others():
    def gradient(*problems):
        policy = small_policy()
        batch, states = unroll(Cord(policy, lockstep=True), problems, [SYNCHRONOUS] * 2, 3)
        batch.sum_by_team(batch.robot_costs(states[-1].poses))[0].backward()
        return torch.cat([weight.grad.flatten() for weight in policy.parameters()])

    good, other = make_problem(), make_problem(seed=1)
    lost = replace(other, start=other.start * torch.nan)
    expected = gradient(good, other)
    assert (gradient(good, lost) - expected).norm() < 1e-4 * expected.norm()


def test_recomputing_keeps_the_gradient_and_detaching_changes_it():
    def gradient(**options):
        policy = small_policy(**options)
        batch, states = unroll(Cord(policy), [make_problem()], [LOSSY], 3)
        batch.robot_costs(states[-1].poses).sum().backward()
        return torch.cat([weight.grad.flatten() for weight in policy.parameters()])

    plain = gradient()
    torch.testing.assert_close(gradient(recompute=True), plain)
    assert not torch.allclose(gradient(detach_attributes=True), plain)


def test_bad_sizes_and_another_group_are_refused():
    with pytest.raises(InputError, match="multiple of heads"):
        GpsPolicy(width=10, heads=4)
    with pytest.raises(InputError, match="layers must be a positive"):
        GpsPolicy(layers=0)
    with pytest.raises(InputError, match="built for SE3, but the graph is on SL4"):
        small_policy().init(Batch.of([make_problem("SL4")]).views)
    with pytest.raises(InputError, match="stepped, smooth, adaptive"):
        GpsPolicy(anchor="rough")
    with pytest.raises(InputError, match="attention_limit must be a positive"):
        GpsPolicy(attention_limit=0)
