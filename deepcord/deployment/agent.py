"""A robot that is given its whole share of a graph at once: packets in, packets out."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord import choices
from deepcord.deployment.checkpoint import CheckpointFile
from deepcord.deployment.completion import Completion
from deepcord.deployment.estimator import Estimator
from deepcord.deployment.results import RESULT_VERSION, write_result
from deepcord.deployment.settings import Settings
from deepcord.deployment.share import Share
from deepcord.errors import InputError, require_count
from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.store import RecordStore
from deepcord.solvers import Status

_OVER = (Status.CONVERGED, Status.ROUND_LIMIT, Status.DIVERGED)


class Agent:
    """Takes a `Robot`'s sessions, with nothing to track. No method blocks, or is thread-safe.

        agent = deepcord.Agent("robot_a.deepcord")
        while not agent.done:
            for packet in radio.poll(timeout=0.005):
                agent.receive(packet)
            for robot, packet in agent.update():
                radio.send(robot, packet)

    Packets may be lost, repeated, reordered or damaged on the way.

    Args:
        share: the robot's file from `deepcord.split`.
        checkpoint: a file to keep the state in, and to carry on from if it exists. `save`
            removes it once the run is over.
        secret: the same bytes for the whole team, as in a file from `deepcord keygen`. Packets
            are then encrypted, and those of anyone else are dropped.
        clock: gives the time in seconds.
        settings: the options of `deepcord agent`, such as `rate` and `bandwidth`.
    """

    def __init__(
        self,
        share: Share | str | PathLike[str],
        *,
        checkpoint: str | PathLike[str] | None = None,
        secret: bytes | None = None,
        clock: Callable[[], float] = time.monotonic,
        **settings: Any,
    ) -> None:
        chosen = Settings(**settings)
        share = share if isinstance(share, Share) else Share.load(share)
        self._settings = chosen = chosen.for_graph(share.graph)
        if chosen.estimates_noise and share.graph.model != "full":
            raise InputError("estimating the noise needs the full model. Split with --model full.")
        alone, owners = len(share.partition) == 1, share.owners
        solver = chosen.make_solver(share.start is None, share.suspicious, alone)
        self.share = share = share.within(solver.reach.hops)
        self._file, self._clock = CheckpointFile(checkpoint, share), clock
        if (saved := self._file.read()) is not None and not chosen.accepts_verdict_of(saved):
            saved = replace(saved, tolerance=None, rejected=None, log_variances=None)
        self._estimator, self._resumed = Estimator(share, solver, saved), saved is not None
        geometry, tag = Geometry(share.graph.group), chosen.tag(share, solver)
        records = RecordStore(owners[share.robot], geometry, choices.CAPACITY, len(owners))
        self._numbers = {owners[robot]: robot for robot in share.neighbours}
        self._exchange = exchange = Exchange(
            records, tag, secret, chosen.bandwidth, chosen.mtu, self._numbers, chosen.patience
        )
        least = choices.LEAST_MTU + exchange.envelope.overhead - PLAIN_OVERHEAD
        require_count("with a secret, mtu", chosen.mtu, least)
        self._completion = Completion(share, chosen, records, exchange, self._estimator, self._file)

    @property
    def status(self) -> Status | None:
        """Why the robot has stopped, or None while it runs."""
        return self._completion.status

    @property
    def steps(self) -> int:
        """How many rounds it has taken since it started."""
        return self._completion.steps

    @property
    def checkpoint_error(self) -> str | None:
        """Why the last checkpoint could not be written, if it could not."""
        return self._file.error

    @property
    def done(self) -> bool:
        """Whether the robot has stopped, and owes its neighbours nothing more."""
        return self._completion.done

    @property
    def resumed(self) -> bool:
        """Whether it started from a checkpoint."""
        return self._resumed

    @property
    def round(self) -> int:
        """The rounds of all sessions that the robot has been in."""
        return self._estimator.standing.round

    @property
    def keys(self) -> NDArray[np.uint64]:
        """[n] the ids of the robot's poses, ascending."""
        count = self.share.graph.pose_count
        return self.share.graph.keys[:count][
            self.share.partition.owners[:count] == self.share.robot
        ]

    @property
    def poses(self) -> Tensor:
        """[n, size, size] its present estimate, in the order of `keys`."""
        return self._estimator.poses[: len(self.keys)].clone()

    @property
    def landmark_keys(self) -> NDArray[np.uint64]:
        """[p] the ids of the landmarks that the robot owns, ascending."""
        graph = self.share.graph
        return graph.keys[graph.points & (self.share.partition.owners == self.share.robot)]

    @property
    def landmarks(self) -> Tensor:
        """[p, space_dim] their present estimate."""
        return self._estimator.poses[len(self.keys) :][: len(self.landmark_keys), :-1, -1].clone()

    @property
    def missing(self) -> list[str]:
        """The names of the silent neighbours, and of the teammates that nobody can reach."""
        return self._names(self._completion.missing)

    @property
    def blocked(self) -> list[str]:
        """The names of the neighbours that short packets reach, and long ones never do."""
        session = self._completion.courier.session
        links = {} if session is None else session.links
        return self._names(peer for peer, link in links.items() if link.channel.blocked)

    @property
    def dropped(self) -> dict[str, int]:
        """How many packets were refused, by cause."""
        return self._exchange.dropped_by_cause

    @property
    def bytes_sent(self) -> int:
        return self._exchange.bytes_sent

    def receive(self, packet: bytes) -> bool:
        """Take in one packet. False if it was dropped."""
        return self._exchange.receive(bytes(packet))

    def update(self) -> list[tuple[int, bytes]]:
        """Take a round if one is due. Returns packets, each with the number of its receiver."""
        exchange, completion = self._exchange, self._completion
        exchange.advance(self._clock())
        if not completion.done:
            completion.work()
        packets = exchange.send(last=completion.done)
        return [(self._numbers[owner], packet) for owner, packet in packets if owner is not None]

    def stop(self) -> None:
        """Stop now. The next `update` returns the packets that tell the neighbours."""
        if self.status is None:
            self._completion.finish(Status.INTERRUPTED)
        self._completion.done = True

    def summary(self) -> dict[str, Any]:
        """The robot's result but for its poses, as plain values that JSON can hold."""
        share, exchange = self.share, self._exchange
        rejected = share.edge_ids[self._estimator.rejected].tolist()
        round_bytes = sum(port.round_bytes for port in exchange.ports.values())
        return {
            "format_version": RESULT_VERSION,
            "team": share.team,
            "robot": share.name,
            "group": share.graph.group.name,
            "status": None if self.status is None else self.status.value,
            "cost": self._estimator.cost(),
            "round": self.round,
            "steps": self.steps,
            "seconds": exchange.elapsed if self.status is None else self._completion.stopped,
            "bytes_sent": self.bytes_sent,
            "idle_bytes": self.bytes_sent - round_bytes,
            "dropped": self.dropped,
            "missing": self.missing,
            "resumed": self.resumed,
            "rejected_edges": rejected if self._settings.is_robust else None,
            "log_variances": self._estimator.log_variances(share.edge_ids),
        }

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `robot_<name>.tum` and `robot_<name>.json`."""
        points = {
            "landmark_keys": self.landmark_keys.tolist(),
            "landmarks": self.landmarks.tolist(),
        }
        summary, history = self.summary() | points, self._estimator.history
        write_result(Path(folder), self.share, self.poses, summary, history)
        if self.status in _OVER:
            self._file.remove()

    def _names(self, owners: Iterable[int]) -> list[str]:
        robots = sorted(map(self.share.owners.index, owners))
        return [self.share.partition.names[robot] for robot in robots]
