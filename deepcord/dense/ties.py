"""The graph whose nodes are submaps, and whose edges are fits between those that share images."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.dense.fit import Array, Fit, NoFitError, fit, moved, sampled
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.starts import tree_start
from deepcord.groups import Group
from deepcord.io.keys import numbered_keys
from deepcord.io.submaps import Submap, SubmapFile, read_submap

# Is told what is done, the total if that is known, and a caption.
Show = Callable[[int, int | None, str], None]

_SUBMAPS_AT_ONCE, _OUTLINE = 2, 256
# Images that one transform leaves this share of a submap's size apart do not belong together.
_APART = 0.2


class Tie(NamedTuple):
    """The fit between two submaps on some images. A step is as sure as odometry."""

    earlier: int
    later: int
    images: list[str]
    fit: Fit
    is_step: bool


@dataclass(frozen=True, eq=False)
class Ties:
    """The graph is between the submaps' unit frames, so no choice of unit or origin affects it.

    Attributes:
        edges: in the order of the graph's.
        units: [n, 4, 4] similarities from each submap to a frame where it is centred, of size 1.
        outlines: [n, k, 3] a few points of each, in that frame.
    """

    graph: FactorGraph
    edges: list[Tie]
    units: Array
    outlines: Array


def ties_of(files: Sequence[SubmapFile], group: Group, show: Show) -> Ties:
    holders = _holders(files)
    shared: list[dict[int, set[str]]] = [defaultdict(set) for _ in files]
    for image, indices in holders.items():
        for earlier, later in combinations(indices, 2):
            shared[later][earlier].add(image)
    read = lru_cache(_SUBMAPS_AT_ONCE)(lambda index: read_submap(files[index].path))
    units, outlines = np.empty((len(files), 4, 4)), np.empty((len(files), _OUTLINE, 3))

    def pixels(earlier: int, later: int, images: list[str]) -> tuple[Array, Array, Array]:
        both = f"{files[earlier].path} and {files[later].path}"
        source, target, weights = _pixels(read(later), read(earlier), images, both)
        return moved(units[later], source), moved(units[earlier], target), weights

    ties, failures = list[Tie](), list[tuple[int, int, str]]()
    for later, file in enumerate(files):
        show(later, len(files), f"fitting {file.name}")
        units[later], outlines[later] = _unit_frame(file, read(later))
        # The one before is still in memory, so it comes first.
        for earlier in sorted(shared[later], reverse=True):
            common = [image for image in file.frames if image in shared[later][earlier]]
            may_be_step = earlier == later - 1
            for images, found in _fits(group, common, partial(pixels, earlier, later)):
                if isinstance(found, NoFitError):
                    cause = f"the fit between {files[earlier].path} and {file.path} {found}"
                    failures.append((earlier, later, cause))
                    continue
                # A step goes by an image that was new in the submap before. Any other image was
                # put there by place recognition, which may be wrong.
                own = ([x for x in holders[y] if files[x].session == file.session] for y in images)
                is_step = may_be_step and any(each[0] == earlier for each in own)
                may_be_step &= not is_step
                ties.append(Tie(earlier, later, images, found, is_step))
    tied = {index for tie in ties for index in tie[:2]}
    for earlier, later, cause in failures:
        if lone := [files[index].path for index in (later, earlier) if index not in tied]:
            raise InputError(
                f"{cause}, and no other places {lone[0]}. Check its points and frames."
            )
    warnings = tuple(dict.fromkeys(f"{cause}, so it is left out." for *_, cause in failures))
    ties.sort(key=lambda tie: (tie.later, tie.earlier))
    return Ties(replace(_graph(files, group, ties), warnings=warnings), ties, units, outlines)


def _holders(files: Sequence[SubmapFile]) -> dict[str, list[int]]:
    """By image, the submaps that hold it."""
    holders = defaultdict[str, list[int]](list)
    for index, file in enumerate(files):
        for image in file.frames:
            holders[image].append(index)
    for file in files:
        if all(len(holders[image]) == 1 for image in file.frames):
            raise InputError(
                f"{file.path} shares no image with another submap. Let successive submaps overlap "
                "by a frame, with the same id in both."
            )
    return holders


def _fits(
    group: Group, images: list[str], pixels: Callable[[list[str]], tuple[Array, Array, Array]]
) -> Iterator[tuple[list[str], Fit | NoFitError]]:
    """One for each set of images that agree, since some may be an overlap and some a false loop."""

    def agrees(image: str, transform: Array) -> bool:
        source, target, weights = pixels([image])
        near = np.linalg.norm(moved(transform, source) - target, axis=1) < _APART
        return bool(weights[near].sum() >= weights.sum() / 2)

    while images:
        together = images[:1]
        try:
            found = fit(group, *pixels(together))
            together += [image for image in images[1:] if agrees(image, found.transform)]
            yield together, fit(group, *pixels(together)) if together[1:] else found
        except NoFitError as error:
            yield together, error
        images = [image for image in images if image not in together]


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


def _graph(files: Sequence[SubmapFile], group: Group, ties: list[Tie]) -> FactorGraph:
    names = tuple(dict.fromkeys(file.session for file in files))
    sessions: NDArray[np.int64] = np.array([names.index(file.session) for file in files])
    places = np.arange(len(files)) - np.searchsorted(sessions, sessions)
    # Beyond 26 sessions, keys do not ascend with the session's number.
    keys = np.sort(numbered_keys(np.arange(len(names)), np.zeros(len(names))))[sessions]
    keys += places.astype(np.uint64)
    transforms, information = map(np.array, zip(*(tie.fit for tie in ties), strict=True))
    graph = FactorGraph.from_arrays(
        group, keys[np.array([tie[:2] for tie in ties])], transforms, information=information
    )
    doubtful = torch.tensor([not tie.is_step for tie in ties])
    factors = replace(graph.factors, doubtful=doubtful)
    return replace(
        graph, factors=factors, poses=tree_start(graph), robots=sessions, robot_names=names
    )
