import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import SYNCHRONOUS, make_problem, unroll

import deepcord
from deepcord.costs import edge_costs
from deepcord.graph import Partition
from deepcord.graph.starts import chordal_start, perturbed
from deepcord.groups import GROUPS, SE2
from deepcord.solvers.align import align_start
from deepcord.solvers.central import Central, reference_optimum


def gradient_norm(graph, poses):
    twists = torch.zeros(graph.node_count, graph.group.dof, dtype=torch.float64, requires_grad=True)
    edge_costs(graph.group.retract(poses, twists), graph.factors).sum().backward()
    return twists.grad.norm()


@pytest.mark.parametrize("group", GROUPS)
def test_the_reference_is_stationary(group):
    problem = make_problem(group)
    poses, cost = reference_optimum(problem.graph, problem.start)
    assert cost == pytest.approx(problem.graph.cost(poses))
    assert gradient_norm(problem.graph, poses) < 1e-6 * gradient_norm(problem.graph, problem.start)


def test_the_cost_never_rises_and_fixed_nodes_stay():
    problem = make_problem(noise=1.0)
    graph = replace(problem.graph, poses=problem.start, fixed=np.arange(48) % 20 == 3)
    solution = deepcord.solve(graph, solver="central", init="file", robust=False)
    assert solution.status is deepcord.Status.CONVERGED
    assert (np.diff(solution.costs) <= 1e-9).all()
    assert torch.equal(solution.poses[graph.fixed], graph.poses[graph.fixed])
    assert solution.bytes_by_robot.tolist() == [0, 0, 0]
    assert deepcord.solve(graph, solver="central", rounds=60).rounds == 60


def test_views_of_a_batch_decide_alone():
    problems = [make_problem(robots=1, noise=noise) for noise in (0.01, 1.0)]
    _, together = unroll(Central(), problems, [SYNCHRONOUS] * 2, 12)
    alone = [unroll(Central(), [problem], [SYNCHRONOUS], 12)[1][-1].poses for problem in problems]
    torch.testing.assert_close(together[-1].poses, torch.cat(alone))


@pytest.mark.parametrize("options", [{"delay": 1}, {"overlap": 1}])
def test_options_of_other_solvers_are_refused(options):
    with pytest.raises(deepcord.InputError, match="Leave out"):
        deepcord.solve(make_problem().graph, solver="central", **options)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("stretch", [1, 5, 30])
def test_alignment_recovers_exact_measurements_of_robots_in_pieces(group, stretch):
    graph = deepcord.generate(group=group, poses=30, robots=1, noise=0)
    graph = replace(graph, poses=graph.ground_truth, fixed=np.arange(30) == 17)
    owners = np.arange(30) // stretch % 3
    start = align_start(graph, Partition(owners, tuple("abc"[: owners.max() + 1])))
    torch.testing.assert_close(start, graph.ground_truth)


def test_alignment_leaves_each_robot_at_its_own_optimum():
    problem = make_problem(poses=150, robots=2)
    start = deepcord.solve(problem.graph, init="align", rounds=0).poses
    mine = problem.partition.owners == 1
    own = problem.graph.subgraph(mine)
    assert own.cost(start[mine]) == pytest.approx(reference_optimum(own, chordal_start(own))[1])


def test_perturbations_have_their_deviations_and_move_robots_whole():
    group = GROUPS["SE3"]
    twists = group.log(perturbed(group, group.identity(3000), 0.2, 0.1, seed=0))
    assert twists.std(0).tolist() == pytest.approx([0.2] * 3 + [0.1] * 3, rel=0.05)
    problem = make_problem()
    moved = perturbed(group, problem.start, 0.2, 0.1, 0, problem.partition)
    owners = problem.partition.owners[problem.graph.factors.edges.numpy()]
    before, after = (edge_costs(poses, problem.graph.factors) for poses in (problem.start, moved))
    assert np.array_equal(before.isclose(after), owners[:, 0] == owners[:, 1])


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_the_certificate_bounds_the_true_gap(group):
    problem = make_problem(group)
    poses, optimum = reference_optimum(problem.graph, problem.start)
    assert deepcord.certify(problem.graph, poses).certified
    early = deepcord.certify(problem.graph, problem.start)
    assert not early.certified
    assert not early.stationary
    assert optimum * (1 - 1e-6) < early.lower_bound <= optimum


def test_a_twisted_ring_is_stationary_but_not_certified():
    nodes = np.arange(12)
    edges = np.c_[nodes, np.roll(nodes, -1)]
    graph = deepcord.FactorGraph.from_arrays("SE2", edges, SE2.identity(12))
    twisted = SE2.unpack(torch.from_numpy(np.outer(nodes, [0, 0, np.pi / 6])))
    certificate = deepcord.certify(graph, twisted)
    assert certificate.stationary
    assert not certificate.certified
    assert certificate.lower_bound == pytest.approx(0, abs=1e-9)
    assert deepcord.certify(graph, SE2.identity(12)).certified


def test_other_groups_have_no_certificate():
    problem = make_problem("Sim3")
    with pytest.raises(deepcord.InputError, match="only SE"):
        deepcord.certify(problem.graph, problem.start)


def test_benchmark_optima_are_reached_and_certified(data_dir):
    references = json.loads((data_dir / "benchmarks" / "reference.json").read_text())
    for name, reference in references.items():
        file = data_dir / "benchmarks" / f"{name}.g2o"
        graph = deepcord.load(file if file.exists() else data_dir / "teams" / name, model="chordal")
        solution = deepcord.solve(graph, solver="central", robust=False)
        assert solution.cost == pytest.approx(reference["optimum"], rel=1e-6), name
        assert deepcord.certify(graph, solution.poses).certified, name
        start = deepcord.certify(graph, chordal_start(graph))
        assert not start.certified, name
        assert start.lower_bound <= reference["optimum"] * (1 + 1e-9), name
