"""Teams of transport-free agents, through loss, silence and restarts."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from teams import KINDS, Bench, lossy, spoiled

import deepcord
from deepcord import InputError, Status
from deepcord.graph import Reach
from deepcord.graph.alignment import in_frame_of
from deepcord.graph.starts import chordal_start, tree_start
from deepcord.policy import Policy
from deepcord.policy.compact import CompactPolicy
from deepcord.policy.fixed_gains import FixedGains
from deepcord.replay import Radio
from deepcord.solvers.starts import outset_of


@cache
def team_graph(group="SE3", robots=3):
    return deepcord.generate("sphere", group=group, poses=30 * robots, robots=robots, seed=1)


@cache
def loopy_graph():
    return deepcord.generate("grid", poses=125, robots=3, seed=1, loop_density=3)


@cache
def optimum(graph):
    return deepcord.solve(graph, solver="central", tolerance=1e-10, robust=False).cost


def rejected_by(bench):
    return sorted(e for agent in bench.agents.values() for e in agent.summary()["rejected_edges"])


def bytes_of_rounds(bench):
    return [agent.bytes_sent - agent.summary()["idle_bytes"] for agent in bench.agents.values()]


def assert_optimal(bench):
    assert bench.statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(bench.graph), rel=1e-3)
    assert not any(agent.missing for agent in bench.agents.values())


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


@pytest.mark.parametrize("kind", KINDS)
def test_free_running_at_different_speeds_over_a_bad_radio(kind):
    bench = KINDS[kind](team_graph(robots=4), periods={1: 3, 2: 7})
    bench.air.fate = lossy(1)
    assert_optimal(bench.run())
    assert bench.agents[0].steps > 2 * bench.agents[2].steps
    for agent in bench.agents.values():
        assert {fault for fault, count in agent.dropped.items() if count} == {"replayed"}


def test_a_team_finds_the_rate_of_a_thin_radio():
    graph = deepcord.generate("grid", poses=1000, robots=3, seed=1)
    efforts = []
    for told in ({"bandwidth": 10_000}, {}):
        radio = Radio(bandwidth=10_000, buffer=2.0)
        bench = Bench(graph, patience=10, robust=False, radio=radio, **told)
        assert_optimal(bench.run())
        efforts.append([bench.seconds, sum(agent.bytes_sent for agent in bench.agents.values())])
    seconds, sent = np.divide(efforts[1], efforts[0])
    # Both are 1.3 on average, and reach 2.1 and 1.8 by chance. An unpaced team sends 3 or more.
    assert seconds < 2.5 and sent < 2.2


def test_fine_clusters_need_a_link_that_is_known_to_carry_them():
    graph = deepcord.generate("grid", poses=1000, robots=3, seed=1)

    def clusters(fineness, **told):
        gains = {"rate": 0.9, "ramp": 8, "prediction": 0, "gain": 1, "momentum": 0, "mixing": 1}
        policy = FixedGains(**gains, fineness=fineness)
        bench = Bench(graph, tree_start(graph), policy=policy, robust=False, **told)
        bench.run(lambda: all(agent.steps > 8 for agent in bench.agents.values()))
        return len(bench.agents[0]._completion.courier.session.state.member._clustering.frames)

    assert clusters(8) == clusters(1) < clusters(8, bandwidth=1e9)


def test_nobody_predicts_the_poses_of_a_robot_that_skips_rounds():
    moving = {0: [], 1: []}

    class Watching(CompactPolicy):
        def forward(self, observation, memory):
            moving[int(observation.views.robots[0])].append(bool(observation.ghost_velocity.any()))
            return super().forward(observation, memory)

    graph = team_graph("SE2", robots=2)
    Bench(graph, tree_start(graph), periods={1: 4}, policy=Watching(), rounds=30).run()
    assert not any(moving[0][10:]) and all(moving[1][2:6])


def test_both_ends_of_a_slow_link_see_that_it_is_late():
    ages = {0: [], 1: []}

    class Watching(CompactPolicy):
        def forward(self, observation, memory):
            ages[int(observation.views.robots[0])].append(float(observation.link_age[0]))
            return super().forward(observation, memory)

    graph = team_graph("SE2", robots=2)
    bench = Bench(graph, tree_start(graph), periods={1: 3}, policy=Watching(), rounds=200)
    bench.air.fate = lambda sender, receiver, packet: [12 * sender]
    bench.run(lambda: min(map(len, ages.values())) > 30)
    assert min(min(seen[20:30]) for seen in ages.values()) >= 2


def test_a_very_slow_robot_is_waited_for_and_never_missed():
    bench, missed = Bench(team_graph("SE2"), periods={1: 40}), []

    def finished():
        missed.extend(name for agent in bench.agents.values() for name in agent.missing)
        return all(agent.done for agent in bench.agents.values())

    assert_optimal(bench.run(finished))
    assert not missed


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
    assert not list(tmp_path.glob("*.checkpoint"))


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


def test_more_robots_than_letters_take_the_simulators_steps():
    graph = deepcord.generate("random_walk", group="SE2", poses=140, robots=28, seed=0)
    options = {"robust": False, "rounds": 3, "levels": 1}
    bench = Bench(graph, tree_start(graph), lockstep=True, **options).run()
    assert bench.cost == pytest.approx(deepcord.solve(graph, init="tree", **options).cost, rel=1e-9)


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
