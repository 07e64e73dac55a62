"""Teams under random faults, and each fault that once led to a wrong or a lost result."""

import errno
import os
from unittest.mock import MagicMock

import pytest
import torch
from faults import agents as faults
from teams import KINDS, Bench, holders, lossy, optimum, spoiled, team_graph

import deepcord
from deepcord import Status
from deepcord.deployment.attendance import Attendance
from deepcord.deployment.driving import drive


def full_disk(_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("seed", range(12))
def test_a_team_that_says_converged_is_and_says_so_in_time(seed):
    faults.check(seed)


@pytest.mark.parametrize("victim", range(3))
@pytest.mark.parametrize("away", [0.0, 0.5, 5.0])
@pytest.mark.parametrize("kind", KINDS)
def test_a_robot_killed_as_the_leader_concludes_takes_part_again(kind, victim, away, tmp_path):
    graph = team_graph("SE2")
    bench, path = KINDS[kind](graph, folder=tmp_path), tmp_path / f"{victim}.checkpoint"
    early = bench.run(path.exists) and path.read_bytes()
    bench.run(lambda: holders(bench))
    del bench.agents[victim]
    path.write_bytes(early)
    bench.idle(away).launch(victim)
    assert bench.run().statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(graph), rel=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_a_robot_killed_with_the_verdict_stands_by_it_after_the_others_have_left(robust, tmp_path):
    graph = spoiled(team_graph("SE2"))[0] if robust else team_graph("SE2")
    bench = Bench(graph, folder=tmp_path, robust=robust, timeout=3, absence=3).run()
    before, after = bench.agents[1], bench.launch(1)
    assert bench.run().statuses == {Status.CONVERGED} and after.poses.equal(before.poses)
    for key in ("cost", "rejected_edges"):
        assert after.summary()[key] == before.summary()[key]
    bench.launch(1, tolerance=1e-9)
    assert bench.run().agents[1].status is Status.INCOMPLETE


def test_a_verdict_stands_when_a_robot_never_returns():
    graph = team_graph("SE2")
    bench = Bench(graph, timeout=3, absence=3)
    bench.run(lambda: holders(bench))
    victim = min(bench.agents.keys() - holders(bench))
    lost = bench.agents.pop(victim)
    assert bench.run().statuses == {Status.CONVERGED}
    bench.agents[victim] = lost
    assert bench.cost == pytest.approx(optimum(graph), rel=1e-4)


def test_a_checkpoint_that_cannot_be_written_is_named_and_stops_nothing(tmp_path, monkeypatch):
    graph = team_graph("SE2")
    bench = Bench(graph, folder=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        agent = bench.run(lambda: bench.agents[0].steps == 5).agents[0]
    assert agent.checkpoint_error == (
        f"cannot write the checkpoint {tmp_path / '0.checkpoint'}: No space left on device."
    )
    assert bench.run().cost == pytest.approx(optimum(graph), rel=1e-4)
    assert agent.checkpoint_error is None


def test_a_result_that_cannot_be_saved_leaves_it_in_the_checkpoint(tmp_path, monkeypatch):
    bench = Bench(team_graph("SE2"), folder=tmp_path)
    agent = bench.run(lambda: bench.agents[0].status).agents[0]
    monkeypatch.setattr(os, "fsync", full_disk)
    transport = MagicMock(poll=lambda _: bench.advance() or [])
    with pytest.raises(OSError, match=r"No space left on device: .*robot_a\.tum"):
        drive(agent, transport, lambda: False, lambda: None, tmp_path)
    assert agent.done
    torch.testing.assert_close(bench.launch(0).poses, agent.poses, rtol=0, atol=0)


@pytest.mark.parametrize("from_start", [False, True])
def test_an_incomplete_cost_leaves_out_the_edges_to_a_robot_never_heard(from_start):
    graph = team_graph("SE2")
    bench = Bench(graph, graph.poses if from_start else None, absent=[2], absence=1).run()
    assert bench.statuses == {Status.INCOMPLETE}
    among = (graph.robots[graph.factors.edges] < 2).all(axis=1)
    expected = graph.subgraph(graph.robots >= 0, among).cost(bench.poses)
    reported = sum(agent.summary()["cost"] for agent in bench.agents.values())
    assert reported == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("settings", [{"lockstep": True, "periods": {1: 200}}, {"rate": 0.2}])
def test_a_team_whose_rounds_take_seconds_stops(settings):
    graph = team_graph("SE2")
    bench = Bench(graph, patience=30, **settings).run(ticks=30_000)
    assert bench.statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(graph), rel=1e-4)


def test_a_robot_stopped_before_the_verdict_has_spread_keeps_its_checkpoint(tmp_path):
    bench = Bench(team_graph("SE2"), folder=tmp_path)
    bench.run(lambda: holders(bench))
    agent = bench.agents[robot := holders(bench)[0]]
    agent.stop()
    agent.save(tmp_path)
    assert agent.status is Status.INTERRUPTED and bench.launch(robot).resumed


@pytest.mark.parametrize(("robots", "robust"), [(3, True), (4, False)])
def test_with_default_settings_a_team_that_meets_in_pairs_converges(robots, robust):
    assert faults.in_pairs(robots, robust) == pytest.approx(1, abs=1e-3)


def test_a_team_whose_poses_never_arrive_does_not_say_converged():
    graph = deepcord.generate("grid", poses=216, robots=2, seed=1, loop_density=3)
    bench = Bench(graph, graph.poses, levels=1, quantize=False)
    bench.air.fate = lambda *route: [0] * (len(route[2]) <= 1200)
    assert bench.idle(20).statuses == {None}
    assert [agent.blocked for agent in bench.agents.values()] == [["b"], ["a"]]


def test_a_verdict_is_waited_for_on_a_slow_link():
    bench = Bench(faults.team_graph(3, False, 0), patience=10, tick=0.2)
    bench.air.fate = lambda sender, receiver, packet: [20 * ({sender, receiver} == {0, 2})]
    bench.run(lambda: holders(bench))
    sessions = [agent._completion.courier.session for agent in bench.agents.values()]
    assert bench.run().statuses == {Status.CONVERGED}
    assert sessions == [agent._completion.courier.session for agent in bench.agents.values()]


def test_the_length_of_a_late_start_does_not_count_as_an_absence():
    attendance = Attendance([1], 10.0)
    for now in (600.0, 615.0):
        attendance.watch({1: now}, now)
    assert attendance.patience == 45


def test_a_packet_from_an_earlier_life_does_not_shut_out_the_present_one():
    graph = team_graph("SE2")
    bench, early = Bench(graph), []
    bench.air.fate = lambda sender, to, packet: early.extend([packet] * (to == 0)) or [0]
    bench.run(lambda: bench.agents[0].steps == 8).air.fate = lambda *_: [0]
    bench.launch(1)
    bench.run(lambda: bench.agents[1].steps == 8)
    for packet in early:
        bench.agents[0].receive(packet)
    assert bench.run().statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(graph), rel=1e-4)


def test_a_radio_that_drops_long_packets_works_by_default_and_is_named_otherwise():
    graph = deepcord.generate("grid", poses=343, robots=3, seed=1, loop_density=3)
    fitting, unlimited = Bench(graph), Bench(graph, mtu=60_000)
    fitting.air.fate = unlimited.air.fate = lambda *route: [0] * (len(route[2]) <= 1400)
    assert fitting.run().statuses == {Status.CONVERGED}
    unlimited.run(lambda: any(agent.blocked for agent in unlimited.agents.values()))
    assert unlimited.statuses == {None}


def test_a_thin_lossy_link_is_never_given_more_than_it_carries():
    graph = team_graph("SE2")
    bench, radio, sent = Bench(graph, bandwidth=1000, mtu=256), lossy(0), {}

    def carry(sender, receiver, packet):
        sent[sender, receiver] = total = sent.get((sender, receiver), 0) + len(packet)
        assert len(packet) <= 256 and total <= 1000 * bench.seconds + 256
        return radio(sender, receiver, packet)

    bench.air.fate = carry
    assert bench.run().statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(graph), rel=1e-4)
