"""The clock, the contacts and the scores of a replay, for any kind of team."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph.alignment import trajectory_error
from deepcord.replay.log import Log
from deepcord.report.film import Film

TICK, TICKS_A_SCORE, REUNION_TICKS = 0.2, 50, 300
_LONGEST_SECONDS = 7 * 24 * 3600

Indices = NDArray[np.int64]
Contacts = NDArray[np.bool_]


class Tick(NamedTuple):
    """One step of a replay: the factors that are `due`, and [R, R] `contacts`, who is in range."""

    number: int
    due: Indices
    contacts: Contacts

    @property
    def now(self) -> float:
        return self.number * TICK


class Fleet(Protocol):
    def step(self, tick: Tick) -> None: ...

    def estimates(self) -> tuple[Indices, Tensor]:
        """The poses that their owners know of, and where each owner has them."""


class Score(NamedTuple):
    """The team's error at one time, and the [k, space_dim] `positions` of the poses `nodes`."""

    seconds: float
    error: float
    nodes: Indices
    positions: Tensor


@dataclass(frozen=True, eq=False)
class Playback:
    """How a replay went.

    Attributes:
        scores: during the log, and then one after the reunion.
        meetings: each is two robots, and the times from and to which they were in range.
        seconds: the length of the log. The reunion follows.
        film: of every second, if it was asked for.
    """

    scores: list[Score]
    meetings: list[tuple[int, int, float, float]]
    seconds: float
    film: Film | None = None

    @property
    def running_error(self) -> float:
        """The mean of the errors during the log, with the k-th weighted by k."""
        errors = [score.error for score in self.scores[:-1] or self.scores]
        return float(np.average(errors, weights=np.arange(1, len(errors) + 1)))

    @property
    def final_error(self) -> float:
        return self.scores[-1].error


class Timeline:
    """The ticks of a log, and then those of the reunion, in which all robots are in range."""

    def __init__(self, log: Log, reach: float, reunion: int = REUNION_TICKS) -> None:
        assert log.graph.stamps is not None
        stamps = log.graph.stamps[: log.graph.pose_count]
        begins = min(stamps.min(), log.seconds.min())
        if max(stamps.max(), log.seconds.max()) - begins > _LONGEST_SECONDS:
            raise InputError("the log lasts over a week. Give its times in seconds, on one clock.")
        # Today's date in seconds is rounded, and must not push a stamp into the next tick.
        self._due, self._born = (
            np.ceil((times - begins) / TICK - 1e-5).astype(np.int64)
            for times in (log.seconds, stamps)
        )
        self._log, self._reach, self._reunion = log, reach, reunion
        self.driving = int(max(self._due.max(), self._born.max())) + 1

    def __len__(self) -> int:
        return self.driving + self._reunion

    def __iter__(self) -> Iterator[Tick]:
        log, apart = self._log, ~np.eye(len(self._log.names), dtype=bool)
        positions = log.graph.group.positions(log.truth).numpy()
        places, contacts = np.full((len(apart), positions.shape[1]), np.nan), apart & False
        batches = zip(_by_tick(self._due, len(self)), _by_tick(self._born, len(self)), strict=True)
        for number, (due, born) in enumerate(batches):
            if len(born):
                places[log.owners[born]] = positions[born]
                contacts = apart & (cdist(places, places) <= self._reach)
            yield Tick(number, due, contacts if number < self.driving else apart)


def play(
    log: Log,
    team: Fleet,
    reach: float,
    progress: Callable[[int, int], None] | None = None,
    filmed: bool = False,
) -> Playback:
    """`progress` is told the ticks that are done, and how many there are."""
    timeline, scores, meetings = Timeline(log, reach), [], []
    since = np.full((len(log.names),) * 2, -1)
    truth, ticks_a_second = log.graph.group.positions(log.truth), round(1 / TICK)
    film = Film(log.owners, truth, len(timeline) * TICK) if filmed else None
    for tick in timeline:
        team.step(tick)
        if film is not None and tick.number % ticks_a_second == 0:
            film.shoot(*_score(log, team, tick.now, unknown=np.nan)[1:])
        driving = tick.number < timeline.driving
        near = np.triu(tick.contacts) & driving
        for a, b in np.argwhere((since >= 0) & ~near).tolist():
            meetings.append((a, b, float(since[a, b] * TICK), tick.now))
        since = np.where(near, np.where(since < 0, tick.number, since), -1)
        if (driving and (tick.number + 1) % TICKS_A_SCORE == 0) or tick.number + 1 == len(timeline):
            scores.append(_score(log, team, tick.now))
        if progress is not None:
            progress(tick.number + 1, len(timeline))
    return Playback(scores, meetings, timeline.driving * TICK, film)


def _score(log: Log, team: Fleet, seconds: float, unknown: float = 0.0) -> Score:
    (nodes, poses), group = team.estimates(), log.graph.group
    # A partial ground truth scores the poses that it has, as in a solve.
    truth = log.truth if log.graph.ground_truth is None else log.graph.ground_truth
    truth = truth[torch.from_numpy(nodes)]
    error = trajectory_error(group, poses, truth) if truth.isfinite().all((1, 2)).any() else unknown
    return Score(seconds, error, nodes, group.positions(poses).clone())


def _by_tick(ticks: Indices, count: int) -> Iterator[Indices]:
    order = np.argsort(ticks, kind="stable")
    bounds = np.searchsorted(ticks[order], np.arange(count + 1))
    return (order[bounds[tick] : bounds[tick + 1]] for tick in range(count))
