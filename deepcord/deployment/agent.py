"""One robot of a team, with no transport: packets in, packets out."""

import math
import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord import choices
from deepcord.deployment.checkpoint import CheckpointFile
from deepcord.deployment.estimator import Estimator
from deepcord.deployment.membership import Membership
from deepcord.deployment.results import RESULT_VERSION, write_result
from deepcord.deployment.settings import Settings
from deepcord.deployment.share import Share
from deepcord.deployment.transceiver import Transceiver
from deepcord.network.wire import Envelope, Fault, Flag
from deepcord.robot.refining.codec import Codec
from deepcord.solvers import Status

_CHECKPOINT_INTERVAL, _RETRY_INTERVAL = 2.0, 0.5
# A quick robot takes several rounds for each of a slow neighbour's.
_FREE_RUNNING_CAP = 10 * choices.ROUND_CAP
_PATIENCES_STALLED = 3
_IDLE_SHARE, _LONGEST_IDLE_PAUSE = 0.01, 1.0
_CONVERGED = Flag.FINISHED | Flag.CONVERGED
_OVER = (Status.CONVERGED, Status.ROUND_LIMIT, Status.DIVERGED)
_ENDINGS = {
    Status.CONVERGED: _CONVERGED,
    Status.ROUND_LIMIT: Flag.FINISHED,
    Status.INCOMPLETE: Flag.LEAVING | Flag.GAVE_UP,
}


class Agent:
    """Runs the simulator's update for one robot. No method blocks, and none is thread-safe.

        agent = deepcord.Agent("robot_a.deepcord")
        while not agent.done:
            for packet in radio.poll(timeout=0.005):
                agent.receive(packet)
            for robot, packet in agent.update():
                radio.send(robot, packet)

    Packets may be lost, repeated, reordered or damaged on the way.

    A verdict of the leader's is final once the whole team is known to have it. Until then, a robot
    that restarts without it, or never gets it, makes the team solve again from where it stands.

    Args:
        share: the robot's file from `deepcord.split`.
        checkpoint: a file to keep the state in, and to carry on from if it exists. `save`
            removes it once the run is over.
        secret: the same bytes for the whole team, as in a file from `deepcord keygen`. Packets
            are then encrypted, and those of anyone else are dropped.
        clock: gives the time in seconds.
        settings: the options of `deepcord agent`, such as `rate` and `bandwidth`.

    Attributes:
        status: why the robot has stopped, or None while it runs.
        steps: how many rounds it has taken since it started.
    """

    status: Status | None

    def __init__(
        self,
        share: Share | str | PathLike[str],
        *,
        checkpoint: str | PathLike[str] | None = None,
        secret: bytes | None = None,
        clock: Callable[[], float] = time.monotonic,
        **settings: Any,
    ) -> None:
        self._settings = chosen = Settings(**settings)
        self.share = share = share if isinstance(share, Share) else Share.load(share)
        self._file = CheckpointFile(checkpoint, share)
        self._saved = self._file.read()
        alone = len(share.partition) == 1
        solver = chosen.make_solver(share.start is None, share.suspicious, alone)
        self._estimator = estimator = Estimator(share, solver)
        if self._saved is not None:
            estimator.begin(self._saved.round, self._saved)
        codec = Codec(solver, estimator.batch, chosen.lockstep)
        envelope = Envelope(chosen.tag(share, codec.moving, codec.coarse), secret, chosen.mtu)
        self._radio, self._clock = Transceiver(share.robot, envelope, codec, chosen, clock), clock
        self._radio.round = self.round
        if self._saved is not None and chosen.accepts_verdict_of(self._saved):
            estimator.conclude(self._saved)
            self._radio.ending, self._radio.spread = _CONVERGED, 1
        self.status = None
        self.steps = self._working_steps = 0
        self._resumed, self._begun, self._done = self._saved is not None, False, False
        self._membership = Membership(share.teammates, self._radio, chosen)
        self._opened: float | None = None
        self._stepped = self._stopped = -math.inf

    @property
    def checkpoint_error(self) -> str | None:
        """Why the last checkpoint could not be written, if it could not."""
        return self._file.error

    @property
    def done(self) -> bool:
        """Whether the robot has stopped, and owes its neighbours nothing more."""
        return self._done

    @property
    def resumed(self) -> bool:
        """Whether it started from a checkpoint."""
        return self._resumed

    @property
    def round(self) -> int:
        """The team's round, as this robot knows it."""
        return self._estimator.state.round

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
        running = not self.status and self._opened is not None
        return [self.share.partition.names[robot] for robot in self._membership.missing(running)]

    @property
    def blocked(self) -> list[str]:
        """The names of the neighbours that short packets reach, and long ones never do."""
        names, links = self.share.partition.names, self._radio.links
        return [names[peer] for peer, link in links.items() if link.blocked]

    @property
    def dropped(self) -> dict[str, int]:
        """How many packets were refused, by cause."""
        return {fault.value: self._radio.dropped[fault] for fault in Fault}

    @property
    def bytes_sent(self) -> int:
        return self._radio.bytes_sent

    def receive(self, packet: bytes) -> bool:
        """Take in one packet. False if it was dropped."""
        return self._radio.receive(bytes(packet))

    def update(self) -> list[tuple[int, bytes]]:
        """Take a round if one is due. Returns packets, each with the number of its receiver."""
        now = self._radio.looked = self._clock()
        if self._opened is None:
            self._opened = self._stepped = now
            self._radio.attendance.open()
        if self.status is not None:
            self._linger(now)
        elif self._estimator.converged:
            self._await_the_team(now)
        elif self._begun:
            self._run(now)
        elif self._radio.strangers():
            self._radio.call([])
        else:
            self._begin()
        return self._radio.flush()

    def stop(self) -> None:
        """Stop now. The next `update` returns the packets that tell the neighbours."""
        if self.status is None:
            # A verdict that has not reached everyone is not final.
            self._radio.spread = 0
            self._finish(Status.INTERRUPTED)
        self._done = True

    def summary(self) -> dict[str, Any]:
        """The robot's result but for its poses, as plain values that JSON can hold."""
        share, rejected = self.share, self._estimator.rejected
        ended = self._clock() if self.status is None else self._stopped
        return {
            "format_version": RESULT_VERSION,
            "team": share.team,
            "robot": share.name,
            "group": share.graph.group.name,
            "status": None if self.status is None else self.status.value,
            "cost": self._estimator.cost(),
            "round": self.round,
            "steps": self.steps,
            "seconds": 0.0 if self._opened is None else ended - self._opened,
            "bytes_sent": self.bytes_sent,
            "idle_bytes": self._radio.idle_bytes,
            "dropped": self.dropped,
            "missing": self.missing,
            "resumed": self.resumed,
            "rejected_edges": None if rejected is None else share.edge_ids[rejected].tolist(),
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

    def _begin(self) -> None:
        """Join at a round above any that the team has heard from an earlier life of this robot."""
        newest = max(self.round, self._radio.newest)
        self._estimator.begin(newest + (newest > 0), self._saved)
        self._begun, self._stepped = True, self._clock()
        self._conclude()

    def _run(self, now: float) -> None:
        radio, settings = self._radio, self._settings
        deaf = any(link.mistaken and radio.away(peer) for peer, link in radio.links.items())
        if deaf or self._membership.has_missed_the_verdict(now, self.steps):
            self._begin_again()
            return
        if settings.lockstep and radio.newest > self.round + 1:
            self._estimator.skip_to(radio.newest)
            self._conclude()
            return
        awaited = radio.awaited()
        if awaited or radio.busy or now - self._stepped < self._pause(now):
            radio.call(awaited)
            stalled = _PATIENCES_STALLED * radio.attendance.patience + settings.absence
            if awaited and now - self._stepped > stalled:
                self._membership.miss(awaited)
                self._finish(Status.INCOMPLETE)
            return
        self._stepped = now
        self._step()

    def _pause(self, now: float) -> float:
        """The least time between rounds. They slow down while there is nothing to do but wait."""
        settings = self._settings
        if (settled := self._membership.settled) is not None:
            idling = min(_IDLE_SHARE * (now - settled), _LONGEST_IDLE_PAUSE)
            return max(1 / settings.rate, idling)
        return 0.0 if settings.lockstep or not self._radio.links else 1 / settings.rate

    def _step(self) -> None:
        radio, estimator = self._radio, self._estimator
        radio.restarted.clear()
        if not self._settings.lockstep:
            # A Lamport clock: the next round is max(this one + 1, the newest heard).
            estimator.skip_to(radio.newest - 1)
        if not estimator.step(radio.take(self.round)):
            self._finish(Status.DIVERGED)
            return
        self.steps += 1
        self._working_steps += self._membership.settled is None
        self._conclude()
        if self._clock() - self._file.written >= _CHECKPOINT_INTERVAL:
            self._keep()

    def _conclude(self) -> None:
        """Stop if it is time, and otherwise send the new round's packets."""
        self._radio.round = self.round
        self._membership.take(self._estimator.state.member, self._clock())
        if self._estimator.converged:
            self._keep()
            self._confirm_once_stored()
            self._radio.send(self._estimator.send())
        elif (status := self._outcome()) is not None:
            self._finish(status)
        else:
            self._radio.send(self._estimator.send())

    def _outcome(self) -> Status | None:
        settings = self._settings
        if self._membership.has_waited_enough(self._clock()):
            return Status.INCOMPLETE
        if settings.rounds is not None:
            spent = (self.round if settings.lockstep else self.steps) >= settings.rounds
        else:
            cap = choices.ROUND_CAP if settings.lockstep else _FREE_RUNNING_CAP
            spent = self._working_steps >= cap
        return Status.ROUND_LIMIT if spent else None

    def _await_the_team(self, now: float) -> None:
        """Pass the verdict on, until all have it or those that lack it have had their time."""
        radio, everyone = self._radio, len(self.share.teammates)
        if any(radio.links[peer].lacks_verdict for peer in radio.restarted):
            self._begin_again()
            return
        if not radio.spread:
            if now - self._file.written >= _RETRY_INTERVAL:
                self._keep()
            self._confirm_once_stored()
            radio.call([], at_once=bool(radio.spread))
            return
        spreads = [link.spread for link in radio.links.values()]
        known = everyone if everyone in spreads else min(1 + min(spreads, default=0), everyone)
        known, before = max(known, radio.spread), radio.spread
        radio.spread = known
        if known == everyone or now - self._stepped >= self._membership.verdict_timeout:
            self._finish(Status.CONVERGED)
        else:
            radio.call([], at_once=known > before)

    def _confirm_once_stored(self) -> None:
        """The others may leave on this robot's word, so it should survive a restart."""
        overdue = self._clock() - self._stepped >= self._membership.verdict_timeout / 2
        if self.checkpoint_error is None or overdue:
            self._radio.ending, self._radio.spread = _CONVERGED, 1

    def _begin_again(self) -> None:
        """To the neighbours this is a restart, so those that hold a verdict drop it too."""
        self._saved = self._estimator.checkpoint(self._settings.tolerance)
        self._estimator.begin(self.round, self._saved)
        self._keep()
        if self.checkpoint_error and self._saved.tolerance:
            # A verdict on disk must be the team's latest, since a restart would stand by it.
            self._file.remove()
        self._begun = False
        self._membership.reopen()
        self._radio.renew()
        self._radio.attendance.open()

    def _finish(self, status: Status) -> None:
        self.status, self._stopped = status, self._clock()
        self._radio.ending = _ENDINGS.get(status, Flag.LEAVING)
        self._radio.call([], at_once=True)
        if status is Status.CONVERGED:
            self._membership.miss_nobody()
        elif status is not Status.DIVERGED:
            self._keep()

    def _linger(self, now: float) -> None:
        """Repeat the ending, and serve any last request, until the neighbours have stopped too."""
        radio = self._radio
        present = any(
            not (radio.silent(peer) or (link.ending and link.spread >= radio.spread))
            for peer, link in radio.links.items()
        )
        late = now - self._stopped > radio.attendance.patience
        self._done |= late or not (present or radio.busy) or Flag.FINISHED not in radio.ending
        if not self._done:
            radio.call([])

    def _keep(self) -> None:
        tolerance = self._settings.tolerance
        self._file.write(lambda: self._estimator.checkpoint(tolerance), self._clock())
