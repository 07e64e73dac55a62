"""Zenoh sessions on loopback, in this process."""

import json
import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from fleet import wait_until

import deepcord
from deepcord.cli.agent import _Narrator
from deepcord.deployment.endpoints import configure
from deepcord.deployment.processes import free_ports
from deepcord.deployment.share import shares_of
from deepcord.deployment.transport import Transport
from deepcord.graph import Partition

zenoh = pytest.importorskip("zenoh")


def shares(seed=1):
    graph = deepcord.generate("grid", poses=64, robots=3, seed=seed, loop_density=3)
    return shares_of(graph, Partition.of(graph), None)


@pytest.fixture
def opened():
    with ExitStack() as stack:

        def open_transport(share, listen=(), connect=()):
            config, _ = configure(share, listen, connect, None)
            return stack.enter_context(closing(Transport(share, config)))

        yield open_transport


@pytest.fixture
def endpoint():
    return f"tcp/127.0.0.1:{free_ports(1)[0]}"


def carries(sender, robot, receiver):
    wait_until(lambda: sender.send(robot, b"hello") or b"hello" in receiver.poll(0.05))
    return True


def test_robots_reach_each_other_through_a_router(opened, endpoint):
    silent = {"multicast": {"enabled": False}, "gossip": {"enabled": False}}
    settings = {"mode": "router", "listen": {"endpoints": [endpoint]}, "scouting": silent}
    with zenoh.open(zenoh.Config.from_json5(json.dumps(settings))):
        first, second = (opened(share, connect=[endpoint]) for share in shares()[:2])
        assert carries(first, 1, second) and carries(second, 0, first)
        assert not first.other_teams


def test_a_congested_link_holds_up_neither_the_robot_nor_its_other_links(opened, endpoint):
    middle = opened(shares()[1], listen=[endpoint])
    last, unblocked, passed = opened(shares()[2], connect=[endpoint]), threading.Event(), []
    blocked = SimpleNamespace(put=lambda packet: unblocked.wait() and passed.append(packet))
    middle._direct.publishers[0] = blocked
    for number in range(3000):
        middle.send(0, number.to_bytes(2))
    assert carries(middle, 2, last) and not passed
    unblocked.set()
    wait_until(lambda: (2999).to_bytes(2) in passed)
    assert len(passed) <= 1025


def test_a_robot_of_another_split_is_warned_of(opened, endpoint, capsys):
    ours, theirs = shares()[0], shares(seed=2)[1]
    transport = opened(ours, listen=[endpoint])
    opened(theirs, connect=[endpoint])
    wait_until(lambda: transport.other_teams)
    assert transport.other_teams == {theirs.team}
    now = [0.0]
    agent = deepcord.Agent(ours, clock=lambda: now[0])
    narrate = _Narrator(agent, transport)
    for now[0], warned in ((0.0, False), (11.0, True)):
        agent.update()
        narrate()
        assert ("files from one split" in capsys.readouterr().err) == warned
