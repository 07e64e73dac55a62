"""The shape of a team, as one robot pieces it together from rosters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from deepcord.network.messages import Roster


@dataclass(frozen=True)
class Topology:
    """The robots within reach of one robot.

    Attributes:
        leader: the most central of them. All who hold the same rosters choose the same one.
        leader_joined: the round in which it began, which tells its lives apart.
        radius: the most hops from the leader to any of them.
        next_hop: for each of them, the neighbour that a shortest path starts with.
    """

    members: frozenset[int]
    leader: int
    leader_joined: int
    radius: int
    next_hop: Mapping[int, int]

    @classmethod
    def of(cls, robot: int, rosters: Mapping[int, Roster]) -> "Topology | None":
        """None while the roster of a robot within reach is still unknown."""
        next_hop, queue = {robot: robot}, [robot]
        for near in queue:
            for far in sorted(rosters[near].peers - next_hop.keys()):
                if far not in rosters:
                    return None
                if near in rosters[far].peers:
                    next_hop[far] = far if near == robot else next_hop[near]
                    queue.append(far)
        members = sorted(next_hop)
        hears = np.array([[far in rosters[near].peers for far in members] for near in members])
        hops = shortest_path(hears & hears.T, method="FW", unweighted=True)
        centre = np.lexsort((hops.sum(axis=1), hops.max(axis=1)))[0]
        leader, radius = members[centre], int(hops[centre].max())
        return cls(frozenset(members), leader, rosters[leader].joined, radius, next_hop)
