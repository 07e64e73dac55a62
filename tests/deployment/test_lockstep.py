"""Agents in lockstep take the simulator's steps, and send its bytes."""

import numpy as np
import pytest
import torch
from teams import Bench, assert_optimal, loopy_graph, lossy, rejected_by, spoiled, team_graph

import deepcord
from deepcord import Status
from deepcord.graph import Batch, Problem, Reach
from deepcord.graph.alignment import in_frame_of
from deepcord.graph.starts import tree_start
from deepcord.network import Links, Simulator
from deepcord.network.boundaries import BoundaryWriter
from deepcord.policy.compact import CompactPolicy
from deepcord.solvers.starts import outset_of


def bytes_of_rounds(bench):
    return [agent.bytes_sent - agent.summary()["idle_bytes"] for agent in bench.agents.values()]


@pytest.mark.parametrize(
    ("group", "options"),
    [
        ("SE3", {}),
        ("SE3", {"robust": False}),
        ("SE2", {"levels": 1}),
        ("Sim3", {"solver": "cord", "levels": 2}),
        ("SL4", {}),
        ("SE3", {"solver": "dj"}),
        ("SE3", {"quantize": False}),
        ("SE3", {"mtu": 256}),
        ("SE3", {"policy": CompactPolicy().eval()}),
    ],
)
def test_lockstep_takes_the_simulators_steps_and_sends_its_bytes(group, options):
    graph, options = team_graph(group), {"mtu": 1400} | options
    simulated = deepcord.solve(graph, rounds=12, init="tree", **options)
    bench = Bench(graph, tree_start(graph), lockstep=True, rounds=12, **options)
    bench.run()
    assert bench.statuses == {Status.ROUND_LIMIT}
    assert bench.cost == pytest.approx(simulated.cost, rel=1e-9)
    assert bytes_of_rounds(bench) == list(simulated.bytes_by_robot)
    assert all(agent.summary()["idle_bytes"] < 1000 for agent in bench.agents.values())


def test_agents_run_the_papers_network_on_files_of_two_hops():
    graph, options = team_graph(), {"policy": "gps_se3", "mtu": 1400, "rounds": 8}
    simulated = deepcord.solve(graph, init="tree", **options)
    bench = Bench(graph, tree_start(graph), hops=2, lockstep=True, **options).run()
    assert bench.cost == pytest.approx(simulated.cost, rel=1e-6)
    views = Batch.of([Problem(graph, simulated.partition, simulated.start)], Reach(2)).views
    in_files = Simulator(views, [Links()], BoundaryWriter(views, None, True, True)).bytes_sent
    assert bytes_of_rounds(bench) == pytest.approx(simulated.bytes_by_robot - in_files, rel=0.01)
    with pytest.raises(deepcord.InputError, match="--hops 2"):
        Bench(graph, **options)


def test_files_of_two_hops_serve_any_solver_and_align_and_resume(tmp_path):
    graph = team_graph()
    narrow, wide = (Bench(graph, hops=hops, lockstep=True).run() for hops in (1, 2))
    assert torch.equal(narrow.poses, wide.poses)
    bench = Bench(graph, hops=2, folder=tmp_path, policy="gps_se3", levels=2, tolerance=1e-5)
    bench.run(lambda: bench.agents[0].steps > 12).agents[0].stop()
    assert bench.launch(0).resumed
    assert bench.run().cost == pytest.approx(narrow.cost, rel=1e-3)


def test_lockstep_survives_loss_unchanged_and_stops_with_the_simulator():
    graph = team_graph()
    simulated = deepcord.solve(graph)
    bench = Bench(graph, simulated.start, lockstep=True, patience=30)
    bench.air.fate = lossy(0)
    assert_optimal(bench.run())
    assert bench.cost == pytest.approx(simulated.cost, rel=1e-6)
    assert max(agent.round for agent in bench.agents.values()) == simulated.rounds


@pytest.mark.parametrize(("false_closures", "robust"), [(False, None), (True, None), (True, False)])
def test_a_robot_alone_stops_with_the_simulator(false_closures, robust, tmp_path):
    graph = deepcord.generate("grid", group="SE2", poses=100, robots=1, seed=1, loop_density=3)
    graph, false = spoiled(graph, gross=True) if false_closures else (graph, [])
    simulated = deepcord.solve(graph, robust=robust)
    outset = outset_of(graph, simulated.partition, None, robust is None)
    bench = Bench(
        graph,
        outset.problem.start,
        suspicious=outset.suspicious,
        folder=tmp_path,
        lockstep=True,
        robust=robust,
    )
    summary = bench.run().agents[0].summary()
    assert (summary["status"], summary["round"]) == ("converged", simulated.rounds)
    assert summary["cost"] == pytest.approx(simulated.cost, rel=1e-9)
    assert summary["rejected_edges"] == (false if robust is None else None)
    again = bench.launch(0)
    assert bench.run().statuses == {Status.CONVERGED} and again.steps == 0


def test_robust_lockstep_rejects_what_the_simulator_does():
    graph, false = spoiled(loopy_graph())
    simulated = deepcord.solve(graph, rounds=40, mtu=1400)
    start = outset_of(graph, simulated.partition, None, robust=True).problem.start
    bench = Bench(graph, start, suspicious=True, lockstep=True, rounds=40).run()
    assert set(false) <= set(rejected_by(bench))
    assert rejected_by(bench) == np.flatnonzero(simulated.rejected).tolist()
    aligned = in_frame_of(graph.group, bench.poses, simulated.poses)
    torch.testing.assert_close(aligned, simulated.poses, rtol=0, atol=1e-6)
    assert bytes_of_rounds(bench) == list(simulated.bytes_by_robot)


def test_more_robots_than_letters_take_the_simulators_steps():
    graph = deepcord.generate("random_walk", group="SE2", poses=140, robots=28, seed=0)
    options = {"robust": False, "rounds": 3, "levels": 1}
    bench = Bench(graph, tree_start(graph), lockstep=True, **options).run()
    assert bench.cost == pytest.approx(deepcord.solve(graph, init="tree", **options).cost, rel=1e-9)


def test_a_real_team_with_priors_and_times_matches_the_simulator(data_dir, tmp_path):
    graph = deepcord.load(data_dir / "teams/cosmo/cosmo_kth_day_wifi.jrl")
    simulated = deepcord.solve(graph, robust=True, rounds=15)
    bench = Bench(graph, lockstep=True, robust=True, rounds=15)
    bench.shares = deepcord.split(graph, tmp_path, init="chordal")
    for robot in bench.agents:
        bench.launch(robot)
    torch.testing.assert_close(bench.run().poses, simulated.poses, rtol=0, atol=1e-6)
    assert rejected_by(bench) == np.flatnonzero(simulated.rejected).tolist()
    simulated.save(tmp_path / "simulated")
    bench.agents[1].save(tmp_path)
    ours, theirs = (np.loadtxt(path) for path in tmp_path.rglob("robot_b.tum"))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)
