"""A robot's warnings."""

from collections.abc import Iterator

import numpy as np

from deepcord.graph.names import key_name
from deepcord.io.keys import name_of
from deepcord.robot.arrays import stacked
from deepcord.robot.keys import owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.packets import owner_of_trail
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.topics import SECOND_END, Topic
from deepcord.robot.storage.persistence import Persistence
from deepcord.robot.tracking.tracker import Tracker

# One new life is a restart without storage. More are a sign of a namesake.
_SUSPICIOUS_LIVES = 3
# One faulty residual may be in thousands of factors.
_MOST_NAMED = 5


def warnings_of(
    measurements: Measurements,
    records: RecordStore,
    tracker: Tracker,
    exchange: Exchange,
    persistence: Persistence | None,
) -> Iterator[str]:
    for robot in sorted(set(map(owner_of_trail, records.full))):
        yield f"robot {name_of(robot)} has more records than `capacity`, and the rest are refused."
    if tracker.overloaded:
        yield "the team's graph is too dense to hold, so the robot solves its own alone."
    if tracker.outcome is not None and len(adrift := tracker.outcome.adrift):
        name = key_name(int(adrift[0]))
        yield f"nothing joins {name} to the map. Give the odometry up to it, or a closure."
    for number in sorted(tracker.faulty)[:_MOST_NAMED]:
        yield (
            f"{measurements.described(number)} has had a value or slope that is not finite, and is "
            "left out while that can stop the solver. Correct its residual."
        )
    for key in measurements.mistaken_landmarks(records.logs)[:1]:
        yield f"{key_name(key)} is used as a pose, and waits for its robot. A landmark is a point."
    yield from _stranded(records)
    if exchange.lives >= _SUSPICIOUS_LIVES:
        yield f"another robot of the team seems to be called {name_of(records.owner)}. Rename one."
    if persistence is not None and persistence.error:
        yield f"{persistence.error} The robot says nothing new until it can."


def _stranded(records: RecordStore) -> Iterator[str]:
    """For the maker and the robot seen. A third robot may only lack the newest fingerprints."""
    if not len(records.stranded):
        return
    bound = stacked(records.said[Topic.BINDING], records.heard[Topic.BINDING])
    pairs = np.column_stack([bound.authors, owners_of(bound.seconds)])
    pairs = pairs[
        np.isin(bound.firsts & ~np.uint64(SECOND_END), records.stranded)
        & (pairs == records.owner).any(1)
    ]
    for (maker, seen), count in zip(*np.unique(pairs, axis=0, return_counts=True), strict=True):
        yield (
            f"robot {name_of(int(seen))} no longer has the path that {count} of robot "
            f"{name_of(int(maker))}'s measurements were made against, so those wait. Restore its "
            "storage, or give it its earlier measurements again."
        )
