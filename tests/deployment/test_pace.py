"""Free-running agents, at different speeds and over slow or thin links."""

import numpy as np
import pytest
from teams import KINDS, Bench, assert_optimal, lossy, team_graph

import deepcord
from deepcord.graph.starts import tree_start
from deepcord.policy.compact import CompactPolicy
from deepcord.policy.fixed_gains import FixedGains
from deepcord.replay import Radio


def watching(read):
    """A policy for two robots, and by robot what `read` gave for each of its observations."""
    seen = {0: [], 1: []}

    class Watching(CompactPolicy):
        def forward(self, observation, memory):
            seen[int(observation.views.robots[0])].append(read(observation))
            return super().forward(observation, memory)

    return Watching(), seen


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
    policy, moving = watching(lambda observation: bool(observation.ghost_velocity.any()))
    graph = team_graph("SE2", robots=2)
    Bench(graph, tree_start(graph), periods={1: 4}, policy=policy, rounds=30).run()
    assert not any(moving[0][10:]) and all(moving[1][2:6])


def test_both_ends_of_a_slow_link_see_that_it_is_late():
    policy, ages = watching(lambda observation: float(observation.link_age[0]))
    graph = team_graph("SE2", robots=2)
    bench = Bench(graph, tree_start(graph), periods={1: 3}, policy=policy, rounds=200)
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
