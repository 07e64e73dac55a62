"""Teams of transport-free agents, through loss, silence and restarts."""

import json

import numpy as np
import pytest
import torch
from teams import (
    KINDS,
    Bench,
    assert_optimal,
    loopy_graph,
    lossy,
    optimum,
    rejected_by,
    spoiled,
    team_graph,
)

import deepcord
from deepcord import InputError, Status
from deepcord.graph import Reach
from deepcord.graph.starts import chordal_start
from deepcord.policy import Policy


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_late_robot_is_missed_and_then_joins(kind, lockstep):
    bench = KINDS[kind](team_graph("SE2"), absent=[0], lockstep=lockstep).idle(5)
    assert [agent.missing for agent in bench.agents.values()] == [["a"], ["a"]]
    assert bench.statuses == {None}
    bench.launch(0)
    assert_optimal(bench.run())


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize(("victim", "away"), [(0, 0.1), (1, 4)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_robot_carries_on_from_its_checkpoint(tmp_path, kind, lockstep, victim, away):
    periods = dict.fromkeys(range(3), 8)
    bench = KINDS[kind](team_graph("SE2"), folder=tmp_path, lockstep=lockstep, periods=periods)
    before, poses_by_round = bench.agents[victim], {}

    def is_time():
        # The solver's own, since `poses` holds a correction back until the whole team has it.
        poses_by_round[before.round] = before._estimator.standing.poses[: len(before.keys)]
        return before.steps == 14

    bench.run(is_time)
    del bench.agents[victim]
    bench.periods = {}
    bench.idle(away)
    after = bench.launch(victim)
    assert after.resumed
    assert 1 < after.round <= before.round
    torch.testing.assert_close(after.poses, poses_by_round[after.round])
    assert_optimal(bench.run())
    assert len(list(tmp_path.glob("*.checkpoint"))) == 3
    for agent in bench.agents.values():
        agent.save(tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".tum", ".json"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("restarted", [0, 1])
def test_a_robot_that_restarts_without_a_checkpoint_rejoins(kind, restarted):
    bench = KINDS[kind](loopy_graph(), lockstep=True)
    bench.run(lambda: bench.agents[restarted].steps == 12)
    assert not bench.launch(restarted).resumed
    assert_optimal(bench.run())


@pytest.mark.parametrize("shared_start", [False, True])
def test_a_robust_team_survives_a_restart(tmp_path, shared_start):
    graph, false = spoiled(loopy_graph())
    bench = Bench(graph, chordal_start(loopy_graph()) if shared_start else None, folder=tmp_path)
    bench.run(lambda: bench.agents[1].steps == 30)
    bench.launch(1)
    assert bench.run().statuses == {Status.CONVERGED}
    assert set(false) <= set(rejected_by(bench))
    assert len(rejected_by(bench)) <= len(false) + 2


@pytest.mark.parametrize(("lockstep", "cut"), [(False, {0, 1}), (True, {1, 2})])
@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_link_is_named_and_a_third_robot_relays_for_it(kind, lockstep, cut):
    graph = deepcord.generate("grid", poses=64, robots=3, seed=2)
    bench = KINDS[kind](graph, lockstep=lockstep, patience=1, rate=20)
    bench.run(lambda: bench.agents[0].steps == 7)
    bench.air.fate = lambda *route: [] if set(route[:2]) == cut else [0]
    bench.run(lambda: bench.shares[max(cut)].name in bench.agents[min(cut)].missing)
    assert_optimal(bench.run())


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_team_that_was_cut_in_two_goes_on_once_it_is_whole(lockstep):
    bench = Bench(team_graph("SE2", 4), lockstep=lockstep, patience=1)
    bench.run(lambda: bench.agents[0].steps == 7)
    whole, bench.air.fate = bench.air.fate, lambda *way: [0] * (way[0] // 2 == way[1] // 2)
    assert bench.idle(12).statuses == {None} and bench.agents[0].missing == ["c", "d"]
    bench.air.fate = whole
    assert_optimal(bench.run())


@pytest.mark.parametrize("kind", KINDS)
def test_a_settled_team_gives_up_on_a_robot_and_names_it(kind, tmp_path):
    bench = KINDS[kind](team_graph("SE2", 4), absent=[3], absence=1, folder=tmp_path).run()
    assert bench.statuses == {Status.INCOMPLETE}
    assert [agent.missing for agent in bench.agents.values()] == [["d"]] * 3
    for robot in range(4):
        assert bench.launch(robot).resumed == (robot < 3)
    assert_optimal(bench.run())


def test_a_robot_with_other_settings_is_not_of_the_team():
    bench = Bench(team_graph("SE2"), absence=0.5)
    bench.launch(2, robust=False)
    assert bench.run().statuses == {Status.INCOMPLETE}
    assert bench.agents[1].dropped["other_team"] > 0
    assert bench.agents[2].missing == ["a", "b"]


def test_robots_that_spell_the_same_settings_differently_are_one_team():
    bench = Bench(team_graph("SE2"), robust=False, absence=1)
    bench.launch(2, robust=np.False_, lockstep=0, levels=2, solver="deepcord")
    assert_optimal(bench.run())


def test_a_neighbour_whose_bodies_never_arrive_does_not_hold_a_robot_for_ever():
    bench = Bench(team_graph("SE2"), lockstep=True, absence=1)
    bench.air.fate = lambda sender, _, packet: [] if sender == 2 and len(packet) > 32 else [0]
    assert bench.run().statuses == {Status.INCOMPLETE}


def test_a_stopped_robot_says_so_and_saves_its_estimate(tmp_path):
    bench = Bench(team_graph(), folder=tmp_path, patience=100)
    agent = bench.run(lambda: bench.agents[1].steps == 8).agents[1]
    agent.stop()
    bench.post(1, agent.update())
    assert "b" in bench.idle(0.2).agents[0].missing
    agent.save(tmp_path)
    result = json.loads((tmp_path / "robot_b.json").read_text())
    assert (result["status"], result["keys"]) == ("interrupted", agent.keys.tolist())
    assert result["poses"] == agent.poses.tolist()
    assert np.loadtxt(tmp_path / "robot_b.tum").shape == (30, 8)
    assert bench.launch(1).round == agent.round


@pytest.mark.parametrize("owners", [[0] * 6, [0, 0, 0, 1, 1, 1], [0, 1, 1, 2, 3, 3]])
def test_lone_robots_single_poses_and_separate_maps(owners):
    edges = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5)]
    steps = np.tile(np.eye(3), (6, 1, 1))
    steps[:, 0, 2] = [1, 1, 2.3, 1, 1, 1.7]
    graph = deepcord.FactorGraph.from_arrays("SE2", edges, steps, robots=owners)
    assert_optimal(Bench(graph).run())


def test_a_verdict_that_overtakes_a_correction_ends_on_the_corrected_poses():
    bench = Bench(loopy_graph(), periods={1: 3}, robust=False)
    bench.air.fate, agent = lossy(0), bench.agents[0]
    session = bench.run(lambda: agent.steps).agents[0]._completion.courier.session
    bench.run(lambda: not session.state.estimate.equal(session.state.poses))
    agent._completion._conclude(session.snapshot)
    assert agent.poses.equal(session.state.poses)


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_robot_that_is_behind_with_its_rounds_keeps_what_the_others_said(lockstep):
    graph = team_graph("SE2")
    bench = Bench(graph, rounds=60, lockstep=lockstep, periods={1: 8}, absent=[2] * lockstep)
    if lockstep:
        bench.run(lambda: bench.agents[1].round == 30).launch(2)
    assert bench.run().statuses == {Status.ROUND_LIMIT} and not rejected_by(bench)
    assert bench.cost == pytest.approx(optimum(graph), rel=3e-2)


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("stopped", [False, True])
def test_robots_that_leave_undo_nothing(lockstep, stopped):
    bench = Bench(team_graph("SE2"), lockstep=lockstep, absence=1)
    before = bench.run(lambda: bench.agents[1].steps == 16).cost
    if stopped:
        bench.agents[1].stop()
        bench.post(1, bench.agents[1].update())
    else:
        bench.air.fate = lambda *_: []
    assert bench.run().cost < 1.05 * before
    for result in (bench.agents[robot].summary() for robot in (0, 2)):
        assert (result["status"], result["rejected_edges"]) == ("incomplete", [])


def test_the_verdict_of_a_robot_that_is_gone_is_not_taken_up_again():
    bench = Bench(team_graph("SE2"), absent=[2])
    bench.run(lambda: all(agent._completion._verdict for agent in bench.agents.values())).idle(0.2)
    del bench.agents[1]
    bench.launch(2)
    log = bench.agents[0]._exchange._records.own
    before = log.complete
    bench.idle(3)
    assert log.complete - before < 10


def test_robots_whose_only_link_works_one_way_do_not_say_converged():
    bench = Bench(team_graph("SE2", 2), absence=1)
    bench.air.fate = lambda sender, receiver, packet: [0] * sender
    assert bench.run().statuses == {Status.INCOMPLETE}


class FarSighted(Policy):
    reach = Reach(hops=2)

    def forward(self, observation, memory):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "robo"}, "agents run"),
        ({"policy": FarSighted()}, "2 hops"),
        ({"rate": 0}, "rate must"),
        ({"timeout": float("inf")}, "timeout must"),
        ({"rounds": -1}, "rounds must"),
        ({"solver": "dj", "levels": 2}, "no second level"),
    ],
)
def test_unusable_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Bench(team_graph(), **settings)
