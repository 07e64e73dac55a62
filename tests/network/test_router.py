import numpy as np
import pytest

from deepcord.network.channel import Channel
from deepcord.network.messages import Answer, Roster
from deepcord.network.router import Router


class Line:
    """Routers in a row, on links that lose packets."""

    def __init__(self, count, drop=0.0):
        peers = [[p for p in (r - 1, r + 1) if 0 <= p < count] for r in range(count)]
        self.routers = [Router(r, peers[r], lockstep=drop == 0) for r in range(count)]
        self.peers, self.drop, self.round = peers, drop, 0
        self.rng = np.random.default_rng(0)
        ends = [(robot, peer) for robot in range(count) for peer in peers[robot]]
        self.channels = {link: Channel(drop == 0, None) for link in ends}

    def run(self, rounds, silent=None):
        for _ in range(rounds):
            for robot, router in enumerate(self.routers):
                for peer, notes in router.flush().items():
                    for note in notes:
                        self.channels[robot, peer].post(note)
            sent = {link: channel.flush((b"", None)) for link, channel in self.channels.items()}
            for robot, router in enumerate(self.routers):
                through = [p for p in self.peers[robot] if self.rng.random() >= self.drop]
                heard = {p: self.round for p in through if silent not in (p, robot)}
                notes = {p: self.opened(robot, p, *sent[p, robot]) for p in heard}
                router.receive(self.round, heard, notes)
            self.round += 1

    def opened(self, robot, peer, datagram):
        return [note for note in self.channels[robot, peer].open(datagram) if note is not None]

    def leaders(self):
        return [router.topology and router.topology.leader for router in self.routers]


def test_all_agree_on_the_middle_robot_despite_losses():
    line = Line(7, drop=0.4)
    line.run(40)
    assert line.leaders() == [3] * 7


def test_a_message_takes_one_round_for_each_hop():
    line = Line(5)
    line.run(4)
    answer = Answer(0, 4, line.round, 0, 1, 0, False, True, None)
    line.routers[0].route(answer)
    line.run(3)
    assert line.routers[4].collect() == []
    line.run(1)
    assert line.routers[4].collect() == [answer]


def test_each_side_of_a_silent_robot_finds_a_leader_and_they_merge_again():
    line = Line(7)
    line.run(6)
    line.run(8, silent=3)
    assert line.leaders() == [1, 1, 1, 3, 5, 5, 5]
    line.run(10)
    assert line.leaders() == [3] * 7


def test_a_late_packet_does_not_lower_a_neighbours_stamp():
    router = Router(0, [1, 2], lockstep=False)
    router.receive(5, {1: 4}, {})
    router.receive(6, {1: 2}, {})
    assert router.stamps == {1: 4}
    assert router.waited == 7


@pytest.mark.parametrize("peers", [[1], [1, 2]])
@pytest.mark.parametrize("notes_first", [False, True])
def test_a_link_that_was_cut_is_as_quick_as_before(peers, notes_first):
    router = Router(0, peers, lockstep=False)
    for round_ in range(201):
        cut = 100 <= round_ < 200 + notes_first
        heard = {peer: round_ - 2 for peer in peers if not (cut and peer == 1)}
        router.receive(round_, heard, {1: []} if round_ == 200 else {})
    assert router.alive == set(peers)
    assert router.hop_rounds == pytest.approx(3, abs=0.11)


def test_a_message_waits_for_the_roster_that_shows_its_way():
    router, answer = (
        Router(1, [0, 2], lockstep=False),
        Answer(0, 2, 5, 3, 1, 9, False, True, None, 0.0),
    )
    router.receive(6, {0: 5, 2: 5}, {0: [Roster(0, 0, frozenset({1}), 0), answer]})
    assert router.topology is None and answer not in router.flush()[2]
    router.receive(7, {0: 6, 2: 6}, {2: [Roster(2, 0, frozenset({1}), 0)]})
    assert answer in router.flush()[2]
