"""The chain of a teammate's public poses, as factors between each and the one before."""

from typing import NamedTuple

import numpy as np

from deepcord.robot.arrays import Array, Indices, Keys, find, looked_up, selected
from deepcord.robot.geometry import Geometry, inverses
from deepcord.robot.records.columns import Columns, Summaries
from deepcord.robot.records.topics import Topic

# The poses of one segment stray from its geodesic together, so each guess is worth less.
_GUESS_INFLATION = 3.0


class ChainLinks(NamedTuple):
    """Factors on whole poses. `steps` of odometry lie between the ends, in the segment `frames`."""

    firsts: Keys
    seconds: Keys
    measurements: Array
    information: Array
    frames: Keys
    steps: Indices


def links_of(geometry: Geometry, summaries: Summaries) -> ChainLinks:
    """The chains' links, by second node and before `with_offsets`, for segments of known noise."""
    poses, noises = summaries[Topic.POSE], summaries[Topic.STEP]
    noise = find(noises.firsts, poses.firsts)
    rows = np.flatnonzero((noise >= 0) & (poses.numbers > 0))
    rows = rows[np.lexsort((poses.numbers[rows], poses.firsts[rows]))]
    _, frames, keys, steps, _, offsets, _ = selected(poses, rows)
    follows = (frames == np.roll(frames, 1)) & (np.arange(len(rows)) > 0)
    before = np.where(follows[:, None, None], np.roll(offsets, 1, 0), geometry.identity(1))
    means, steps = geometry.between(before, offsets), steps - follows * np.roll(steps, 1)
    information = _information(geometry, means, steps.clip(min=1), noises.matrices[noise[rows]])
    firsts, order = np.where(follows, np.roll(keys, 1), frames), np.argsort(keys)
    return selected(ChainLinks(firsts, keys, means, information, frames, steps), order)


def with_offsets(geometry: Geometry, links: ChainLinks, summaries: Summaries) -> ChainLinks:
    """The links, shifted by their offsets. The information stays, so an offset sets a gradient."""
    records = summaries[Topic.OFFSET]
    places = find(records.seconds, links.seconds)
    places[looked_up(records.firsts, places, 0) != links.firsts] = -1
    offsets = looked_up(records.measurements, places, geometry.identity(1))
    return links._replace(measurements=links.measurements @ offsets)


def guesses(geometry: Geometry, links: ChainLinks, deviations: Columns, keys: Keys) -> ChainLinks:
    """Weak factors for poses that their owner has not made public yet, from where they should be.

    Keys are taken to be evenly spaced along a link. Those that lie in no link get no guess.
    """
    around = np.searchsorted(links.seconds, keys)
    keys, around = keys[around < len(links.seconds)], around[around < len(links.seconds)]
    segment = find(deviations.firsts, links.frames[around])
    inside = (links.firsts[around] < keys) & (segment >= 0)
    keys, segment = keys[inside], segment[inside]
    link = selected(links, around[inside])
    identity = geometry.identity(len(keys))
    shares = (keys - link.firsts) / (link.seconds - link.firsts)
    twists = geometry.difference(identity, link.measurements) * shares[:, None]
    lengths = link.steps / links.steps.max(initial=1)
    spread = _GUESS_INFLATION * lengths[:, None, None] ** 2 * deviations.matrices[segment]
    information, definite = inverses(spread + inverses(link.information)[0])
    guessed = link._replace(
        seconds=keys, measurements=geometry.retract(identity, twists), information=information
    )
    return selected(guessed, definite & np.isfinite(twists).all(1))


def _information(geometry: Geometry, motions: Array, steps: Indices, noise: Array) -> Array:
    """Of so many steps with covariance `noise`, evenly spread along each of the `motions`."""
    count = steps[:, None, None].astype(np.float64)
    mean, squared = (count - 1) / 2, (count - 1) * (2 * count - 1) / (6 * count)
    # Each step's noise is carried to the end by a blend of this and the identity.
    carry = geometry.transport(motions, geometry.identity(1))
    carried = carry @ noise
    total = squared * carried @ carry.mT + (mean - squared) * (carried + carried.mT)
    information, definite = inverses(total + (count - 2 * mean + squared) * noise)
    return np.where(definite[:, None, None], information, 0.0)
