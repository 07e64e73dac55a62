"""Read JRL, the JSON Robot Log of COSMO-Bench: one object that holds a whole team."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.information import inverted
from deepcord.costs.kinds import POSE, POSITION, Kind
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.factor_graph import swap_blocks
from deepcord.groups import Group
from deepcord.io.collected import Collected
from deepcord.io.jrl_items import (
    FACTOR_TYPES,
    OUTLIERS,
    POINT_TYPES,
    POSE_TYPES,
    POTENTIAL_OUTLIERS,
    Item,
    read_item,
    read_value,
    whole,
)
from deepcord.io.nodes import joined
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.tally import tally
from deepcord.io.text import Text, read_text

Places = set[tuple[str, tuple[int, ...]]]


def is_jrl(text: Text) -> bool:
    return next(filter(str.strip, text.lines), "").lstrip().startswith("{")


def read_jrl(text: Text) -> list[Records]:
    """Each robot's factors, values and times. Which factors are false is never read."""
    log, path = _parsed(text), text.path
    factors, unsupported = _factors(path, log)
    groups = {factor.group for listed in factors.values() for factor in listed}
    if len(groups) != 1:
        found = "both 2D and 3D factors"
        if not groups:
            found = f"no pose factors ({tally(unsupported) or 'none'})"
        raise InputError(f"{path} holds {found}. Give factors on either Pose2 or Pose3.")
    group, skipped = groups.pop(), Counter[str]()
    kinds: dict[str, Kind] = {POSE_TYPES[group]: POSE, POINT_TYPES[group]: POSITION}
    estimates = _values(path, log, "initialization", group, kinds, skipped)
    truths = _values(path, log, "groundtruth", group, kinds, skipped)
    times, doubtful = _times(log, factors), _labelled(path, log, POTENTIAL_OUTLIERS)
    left_out = f"{path}: values that cannot be used were left out: {tally(skipped)}."
    records: list[Records] = []
    for robot in dict.fromkeys([*factors, *(robot for robot, _ in (*estimates, *truths))]):
        known = [truths[robot, kind] for kind in kinds.values() if (robot, kind) in truths]
        records.append(
            _collected(path, group, robot, factors.get(robot, []), doubtful).records(
                path,
                vertices=estimates.get((robot, POSE)),
                points=estimates.get((robot, POSITION)),
                truth=joined(group, known) if known else None,
                nanoseconds={} if records else times,
                robot=robot,
                unread=("the outlier labels",) if log.get(OUTLIERS) else (),
                unsupported=Counter() if records else unsupported,
                warnings=(left_out,) if skipped else (),
            )
        )
    return records


def outlier_labels(path: str | PathLike[str], graph: FactorGraph) -> NDArray[np.bool_]:
    """[m] the edges of `graph` that the file lists as outliers. For evaluation only."""
    text = read_text(Path(path))
    log = _parsed(text)
    if OUTLIERS not in log:
        raise InputError(f"{path} has no {OUTLIERS}. Use a file with labels.")
    rows, false = defaultdict(list), _labelled(text.path, log, OUTLIERS)
    for row, pair in enumerate(_ends(graph)):
        rows[pair].append(row)
    labels, kinds = np.zeros(graph.edge_count, dtype=bool), graph.factors.kind_indices.tolist()
    for robot, factors in _factors(text.path, log)[0].items():
        for factor in (factor for factor in factors if (robot, factor.place) in false):
            # Two edges can join the same nodes, so the measurement tells them apart.
            measurement = _elements(factor.group, factor.kind, [factor.values])[0]
            for row in rows[factor.ends] if factor.group is graph.group else []:
                same = torch.allclose(graph.factors.measurements[row], measurement)
                labels[row] |= same and graph.factors.known_kinds[kinds[row]] is factor.kind
    return labels


def provenance(path: Path, graph: FactorGraph) -> tuple[list[str], list[int], NDArray[np.bool_]]:
    """For each edge of the file's full graph: its maker, its stamp, and if it is an outlier."""
    log = _parsed(read_text(path))
    factors, false = _factors(path, log)[0], _labelled(path, log, OUTLIERS)
    listed = ((robot, item) for robot, items in factors.items() for item in items)
    # The graph keeps the file's order, and lacks only copies and ignored priors.
    found = [next(each for each in listed if each[1].ends == pair) for pair in _ends(graph)]
    outliers = np.array([(robot, item.place) in false for robot, item in found], dtype=bool)
    return [robot for robot, _ in found], [item.stamp for _, item in found], outliers


def _ends(graph: FactorGraph) -> list[tuple[int, ...]]:
    """The keys of each edge as an `Item` has them, in which a prior names its node twice."""
    ends = graph.keys[graph.factors.edges.numpy()]
    ends[graph.priors, 0] = ends[graph.priors, 1]
    return [*map(tuple, ends.tolist())]


def _labelled(path: Path, log: dict[str, Any], section: str) -> Places:
    """The robot and the place of each factor that this section lists."""
    with _reading(path, section):
        labels = (log.get(section) or {}).items()
        return {(robot, tuple(place)) for robot, places in labels for place in places or []}


def _parsed(text: Text) -> dict[str, Any]:
    try:
        log = json.loads("\n".join(text.lines))
    except json.JSONDecodeError as error:
        message = f"invalid JSON at column {error.colno}: {error.msg}. Export the file again."
        raise text.error(error.lineno, message) from None
    except (ValueError, RecursionError):
        raise InputError(f"{text.path} nests too deeply or has a huge number. Check it.") from None
    if not isinstance(log, dict) or not isinstance(log.get("measurements"), dict):
        raise InputError(
            f"{text.path} is JSON with no 'measurements' by robot. Give a JRL dataset."
        )
    return log


@contextmanager
def _reading(path: Path, place: str) -> Iterator[None]:
    """Turn a missing or misshapen field into an error that says where it is."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}, {place}: the field {error} is missing. Add it.") from None
    except ValueError as error:
        raise InputError(f"{path}, {place}: {error}. Correct it.") from None
    except (TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}, {place}: a field has the wrong type. Correct it.") from None


def _factors(path: Path, log: dict[str, Any]) -> tuple[dict[str, list[Item]], Counter[str]]:
    factors: dict[str, list[Item]] = {}
    skipped: Counter[str] = Counter()
    for robot, entries in log["measurements"].items():
        if not (robot.isprintable() and isinstance(entries, list | None)):
            raise InputError(f"{path}: 'measurements' must map robots' letters to lists. Check it.")
        factors[robot] = []
        for number, entry in enumerate(entries or []):
            with _reading(path, f"robot {robot}, entry {number}"):
                for index, item in enumerate(entry.get("measurements") or []):
                    if item["type"] in FACTOR_TYPES:
                        stamp = whole(entry["stamp"], "stamp")
                        factors[robot].append(read_item(item, (number, index), stamp))
                    else:
                        skipped[str(item["type"])] += 1
    return factors, skipped


def _elements(group: Group, kind: Kind, rows: Sequence[list[float]]) -> Tensor:
    return kind.elements(group, torch.tensor(rows, dtype=torch.float64))


def _collected(
    path: Path, group: Group, robot: str, items: list[Item], doubtful: Places
) -> Collected:
    collected = Collected(group)
    for kind in dict.fromkeys(item.kind for item in items):
        places = [place for place, item in enumerate(items) if item.kind is kind]
        chosen, size = [items[place] for place in places], kind.rows(group)
        covariances = torch.tensor([item.covariance for item in chosen], dtype=torch.float64)
        information, definite = _information(group, kind, covariances.view(-1, size, size))
        if len(bad := (~definite).nonzero()):
            raise InputError(
                f"{path}, robot {robot}, entry {chosen[int(bad[0])].place[0]}: a covariance is not "
                "positive definite. Write the full matrix by rows, or remove the factor."
            )
        ends = np.array([item.ends for item in chosen], np.uint64)
        measurements = _elements(group, kind, [item.values for item in chosen])
        marks = [(robot, item.place) in doubtful for item in chosen]
        collected.add(kind, ends, measurements, information, places, marks)
    return collected


def _information(group: Group, kind: Kind, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """As `inverted`. Published chordal weights come from this inverse, down to its rounding."""
    information, definite = inverted(covariances)
    if kind is POSE:
        inverses = torch.linalg.inv_ex(swap_blocks(group, covariances)).inverse
        information = swap_blocks(group, (inverses + inverses.mT) / 2)
    return information, definite & information.isfinite().all((1, 2))


def _owns(robot: str, key: int) -> bool:
    return robot == chr(key >> 56)


def _values(
    path: Path,
    log: dict[str, Any],
    section: str,
    group: Group,
    kinds: dict[str, Kind],
    skipped: Counter[str],
) -> dict[tuple[str, Kind], KeyedPoses]:
    """Each robot's poses and points. Robots also list their neighbours', and the owner's win."""
    chosen: dict[int, tuple[tuple[str, Kind], list[float]]] = {}
    with _reading(path, section):
        for robot, values in (log.get(section) or {}).items():
            if isinstance(values, dict):
                values = [{"key": int(key), **value} for key, value in values.items()]
            for value in values or []:
                if (kind := kinds.get(str(value["type"]))) is None:
                    skipped[str(value["type"])] += 1
                elif (key := whole(value["key"], "key")) not in chosen or _owns(robot, key):
                    chosen[key] = (robot, kind), read_value(group, kind, value)
    lists: defaultdict[tuple[str, Kind], dict[int, list[float]]] = defaultdict(dict)
    for key, (holder, numbers) in chosen.items():
        lists[holder][key] = numbers
    return {
        (robot, kind): KeyedPoses(
            np.array([*rows], np.uint64), _elements(group, kind, [*rows.values()])
        )
        for (robot, kind), rows in lists.items()
    }


def _times(log: dict[str, Any], factors: dict[str, list[Item]]) -> dict[int, int]:
    """A pose dates from the first entry of its own robot that names it, or else of any robot.

    A robot with one entry for each pose is read in step, which also dates a first pose that has
    no prior and so an empty entry.
    """
    mentions = [
        (not _owns(robot, key), factor.stamp, key)
        for robot, listed in factors.items()
        for factor in listed
        for key in factor.ends
    ]
    times = {key: stamp for _, stamp, key in sorted(mentions, reverse=True)}
    for robot, entries in log["measurements"].items():
        own = sorted(key for key in times if _owns(robot, key))
        stamps = [entry.get("stamp") for entry in entries or []]
        if len(own) == len(stamps) and all(type(t) is int and 0 <= t < 2**64 for t in stamps):
            times.update({key: min(times[key], t) for key, t in zip(own, stamps, strict=True)})
    return times
