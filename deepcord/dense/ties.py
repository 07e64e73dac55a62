"""The graph whose nodes are submaps, and whose edges are fits between those that share images."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.dense.fit import Array, Fit, NoFitError, fit, moved, sampled
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import Group
from deepcord.io.keys import numbered_keys
from deepcord.io.submaps import Submap, SubmapFile, read_submap

# Is told what is done, the total if that is known, and a caption.
Show = Callable[[int, int | None, str], None]

_SUBMAPS_AT_ONCE, _OUTLINE = 2, 256


@dataclass(frozen=True, eq=False)
class Ties:
    """The graph is between the submaps' unit frames, so no choice of unit or origin affects it.

    Attributes:
        units: [n, 4, 4] similarities from each submap to a frame where it is centred, of size 1.
        outlines: [n, k, 3] a few points of each, in that frame.
    """

    graph: FactorGraph
    units: Array
    outlines: Array


def ties_of(files: Sequence[SubmapFile], group: Group, show: Show) -> Ties:
    shared, steps = _shared_images(files)
    copies = Counter(image for file in files for image in set(file.frames))
    read = lru_cache(_SUBMAPS_AT_ONCE)(lambda index: read_submap(files[index].path))
    units, outlines = np.empty((len(files), 4, 4)), np.empty((len(files), _OUTLINE, 3))
    fits: dict[tuple[int, int], Fit] = {}
    failures: dict[tuple[int, int], str] = {}
    for later, file in enumerate(files):
        show(later, len(files), f"fitting {file.name}")
        units[later], outlines[later] = _unit_frame(file, read(later))
        # The one before is still in memory, so it comes first.
        for earlier in sorted(shared[later], reverse=True):
            both = f"{files[earlier].path} and {file.path}"
            source, target, weights = _pixels(
                read(later), read(earlier), shared[later][earlier], both
            )
            source, target = moved(units[later], source), moved(units[earlier], target)
            try:
                transform, information = fit(group, source, target, weights)
                # The fits among n copies of an image repeat each other, and each is worth 2 / n.
                worth = 2 / min(copies[image] for image in shared[later][earlier])
                fits[earlier, later] = Fit(transform, worth * information)
            except NoFitError as error:
                failures[earlier, later] = f"the fit between {both} {error}"
    tied = {index for pair in fits for index in pair}
    for pair, failure in failures.items():
        if not tied.issuperset(pair):
            lone = next(files[index].path for index in pair[::-1] if index not in tied)
            raise InputError(f"{failure}, and no other places {lone}. Check its points and frames.")
    warnings = tuple(f"{failure}, so it is left out." for failure in failures.values())
    return Ties(replace(_graph(files, group, fits, steps), warnings=warnings), units, outlines)


def _shared_images(
    files: Sequence[SubmapFile],
) -> tuple[list[dict[int, list[str]]], set[tuple[int, int]]]:
    """For each submap, the images of each earlier one that it holds, and the pairs that are steps.

    A step leads to the session's next submap, by an image that is new in the first of the two.
    Any other image was put there by place recognition, which may be wrong.
    """
    holders = defaultdict[str, list[int]](list)
    for index, file in enumerate(files):
        for image in dict.fromkeys(file.frames):
            holders[image].append(index)
    shared: list[dict[int, list[str]]] = [defaultdict(list) for _ in files]
    steps = set()
    for image, indices in holders.items():
        for earlier, later in combinations(indices, 2):
            shared[later][earlier].append(image)
            own = (index for index in indices if files[index].session == files[later].session)
            if next(own) == earlier == later - 1:
                steps.add((earlier, later))
    for file in files:
        if all(len(holders[image]) == 1 for image in file.frames):
            raise InputError(
                f"{file.path} shares no image with another submap. Let successive submaps overlap "
                "by a frame, with the same id in both."
            )
    return shared, steps


def _unit_frame(file: SubmapFile, submap: Submap) -> tuple[Array, Array]:
    weights = submap.confidence.ravel()
    chosen = (seen := np.flatnonzero(weights))[sampled(len(seen))]
    points, weights = submap.points.reshape(-1, 3)[chosen].astype(float), weights[chosen]

    def median(values: Array) -> Array:
        return np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")

    centre = median(points)
    if not (size := median(np.linalg.norm(points - centre, axis=1))) > 0:
        raise InputError(f"most points of {file.path} are in one place. Mark missing ones as NaN.")
    unit = np.diag([1 / size] * 3 + [1.0])
    unit[:3, 3] = -centre / size
    trusted = points[weights >= np.median(weights)]
    return unit, moved(unit, np.resize(trusted, (_OUTLINE, 3)))


def _pixels(one: Submap, other: Submap, images: list[str], both: str) -> tuple[Array, Array, Array]:
    """Some points of the `images` in each submap, and their weights."""
    if one.points.shape[1:] != other.points.shape[1:]:
        sizes = " and ".join("{} by {}".format(*x.points.shape[1:3]) for x in (other, one))
        raise InputError(f"{both} hold image {images[0]} at {sizes} pixels. Give both one size.")
    sides = [(each, np.array([*map(each.frames.index, images)])) for each in (one, other)]
    seen = np.flatnonzero(np.logical_and(*(each.confidence[rows] for each, rows in sides)))
    image, y, x = np.unravel_index(seen[sampled(len(seen))], (len(images), *one.points.shape[1:3]))
    source, target = (each.points[rows[image], y, x].astype(float) for each, rows in sides)
    one_trust, other_trust = (
        each.confidence[rows[image], y, x].astype(float) for each, rows in sides
    )
    # Confidences are precisions, each submap's in a unit of its own, and the variances add.
    return source, target, 1 / (one_trust.sum() / one_trust + other_trust.sum() / other_trust)


def _graph(
    files: Sequence[SubmapFile],
    group: Group,
    fits: dict[tuple[int, int], Fit],
    steps: set[tuple[int, int]],
) -> FactorGraph:
    names = tuple(dict.fromkeys(file.session for file in files))
    sessions: NDArray[np.int64] = np.array([names.index(file.session) for file in files])
    places = np.arange(len(files)) - np.searchsorted(sessions, sessions)
    # Beyond 26 sessions, keys do not ascend with the session's number.
    keys = np.sort(numbered_keys(np.arange(len(names)), np.zeros(len(names))))[sessions]
    keys += places.astype(np.uint64)
    transforms, information = map(np.array, zip(*fits.values(), strict=True))
    graph = FactorGraph.from_arrays(
        group, keys[np.array([*fits])], transforms, information=information
    )
    doubtful = torch.tensor([pair not in steps for pair in fits])
    factors = replace(graph.factors, doubtful=doubtful)
    return replace(graph, factors=factors, robots=sessions, robot_names=names)
