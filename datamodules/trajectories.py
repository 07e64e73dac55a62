"""Graphs over recorded trajectories, curated as in the paper's appendix."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from logging import INFO, WARNING
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation, Slerp

from deepcord.errors import InputError, require_count
from deepcord.graph import FactorGraph
from deepcord.groups import Group
from deepcord.io.trajectories import read_trajectory
from deepcord.synthetic import LoopRule, graph_from_trajectories, paths
from deepcord.synthetic.loop_closures import chance_for
from deepcord.synthetic.varied import varied_measurements
from deepcord.training.source import Notice, Request, Source

from .splits import describe_split, listed, split, visible_files
from .synthetic import filmed, keyframe_count

Array = NDArray[np.float64]

MEASUREMENTS = ("paper", "varied", "submaps")
# The paper shrinks a path by a factor of 0.05 at most.
_LONGEST_STRIDE = 20
# Its graphs have from 350 poses, where it aims for 500.
_LEAST_SHARE = 0.7
# Poses nearer than this many metres along the path tell nothing new about its shape.
_RESOLUTION = 0.01
_ROBOT = re.compile(r"robot[_-]?\d+", re.IGNORECASE)


@dataclass(kw_only=True, eq=False)
class Trajectories(Source):
    """Random stretches of the TUM, KITTI, EuRoC and CU-Multi files below a folder.

    Attributes:
        root, folder: the files are below `root/folder`. Without a `root` there are none.
        measurements: "paper" for its loop closures and noise, "varied" for `varied_measurements`,
            or "submaps" for the SL(4) model.
        stride: "paper" thins out whole recordings by the appendix's rule. "random" takes a random
            stretch at a random stride, which gives many more graphs from few files.
        most_closures: about how many a graph with the paper's measurements may have.
    """

    root: str | None
    folder: str = "trajectories/train"
    measurements: str = "paper"
    stride: str = "random"
    most_closures: int | None = None

    def __post_init__(self) -> None:
        if self.measurements not in MEASUREMENTS:
            raise InputError(
                f"measurements must be one of {', '.join(MEASUREMENTS)}, not {self.measurements!r}."
            )
        if self.stride not in ("paper", "random"):
            raise InputError(f"stride must be paper or random, not {self.stride!r}.")
        if self.most_closures is not None:
            require_count("most_closures", self.most_closures, 1)

    @cached_property
    def _files(self) -> tuple[dict[bool, list[Path]], list[Path]]:
        """The trajectories by split, and the other files, relative to their folder."""
        if not self.root:
            return {False: [], True: []}, []
        files, others = visible_files(Path(self.root, self.folder), (".txt", ".csv", ".tum"))
        return split(files, scene_of), others

    @cached_property
    def teams(self) -> dict[bool, list[list[Path]]]:
        """By split, the sets of files that share a frame: those named alike but for `robotN`."""
        teams: dict[bool, dict[str, list[Path]]] = {False: {}, True: {}}
        for side, files in self._files[0].items():
            for file in files:
                path = Path(self.root or "", self.folder, file)
                teams[side].setdefault(_ROBOT.sub("", str(file)), []).append(path)
        return {side: list(named.values()) for side, named in teams.items()}

    def notices(self, groups: Sequence[str]) -> Iterator[Notice]:
        (sides, others), folder = self._files, Path(self.root or "", self.folder)
        yield INFO, describe_split(f"Trajectories of {folder}", sides)
        if others:
            yield WARNING, f"Files of {folder} that are not .txt, .csv or .tum: {listed(others)}."

    def lacks(self, group: Group) -> str | None:
        if not self.root:
            return "DEEPCORD_DATA is not set, so there are no real trajectories"
        if not all(self.teams.values()):
            return f"{Path(self.root, self.folder)} holds trajectories of fewer than two scenes"
        return None

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        teams = self.teams[request.validation]
        files = teams[random.integers(len(teams))]
        tracks = [_track(files[k]) for k in random.permutation(len(files))[: request.robots]]
        count = keyframe_count(request) if self.measurements == "submaps" else request.poses
        if self.stride == "paper":
            stretches = _whole_tracks(tracks, count, request.robots)
        else:
            poses = _random_stretch(tracks, count, request.robots, random)
            stretches = np.array_split(poses, request.robots)
        if request.group.space_dim == 2:
            cuts = np.cumsum([len(stretch) for stretch in stretches])[:-1]
            stretches = np.split(_flattened(np.concatenate(stretches)), cuts)
        if self.measurements == "submaps":
            return filmed(stretches, random)
        if self.measurements == "varied":
            return varied_measurements(stretches, random, request.group)
        rule = _loop_rule(np.concatenate(stretches)[:, :3, 3], self.most_closures)
        return graph_from_trajectories(stretches, rule, random, group=request.group)


def scene_of(file: Path) -> str:
    """The folder and the name's leading letters, as in MH_03 and MH_04, or else the whole name."""
    letters = re.match(r"[^\W\d_]+", file.stem)
    return (file.parent / (letters[0] if letters else file.stem)).as_posix().lower()


def _loop_rule(positions: Array, most: int | None) -> LoopRule:
    """The paper's, thinned where a path circles in one room and so puts all its poses in reach."""
    rule = LoopRule()
    if most is None:
        return rule
    chance = min(rule.intra_probability, chance_for(most, positions, rule.radius))
    return LoopRule(intra_probability=chance, inter_probability=chance)


class _Track:
    """A recorded path as a function of the distance travelled."""

    def __init__(self, poses: Array, travelled: Array) -> None:
        self.length = float(travelled[-1])
        self._travelled, self._positions = travelled, poses[:, :3, 3]
        self._rotations = Slerp(travelled, Rotation.from_matrix(poses[:, :3, :3]))

    def at(self, distances: Array) -> Array:
        distances = distances.clip(0, self.length)
        poses = np.tile(np.eye(4), (len(distances), 1, 1))
        poses[:, :3, :3] = self._rotations(distances).as_matrix()
        for axis, values in enumerate(self._positions.T):
            poses[:, axis, 3] = np.interp(distances, self._travelled, values)
        return poses


@cache
def _track(file: Path) -> _Track:
    poses = read_trajectory(file)[1].numpy()
    steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    travelled = np.concatenate([[0.0], steps.cumsum()])
    kept = np.unique(travelled // _RESOLUTION, return_index=True)[1]
    if len(kept) < 2:
        raise InputError(f"the trajectory in {file} does not move. Remove the file.")
    return _Track(poses[kept], travelled[kept])


def _whole_tracks(tracks: list[_Track], count: int, robots: int) -> list[Array]:
    """Each robot's [n, 4, 4] poses, centred, about `count` in all, by the appendix's rule.

    N raw keyframes within a tenth of `count` stay as they are. Otherwise every s-th and the last of
    each track are kept, for s = ceil(N / count), and the whole is shrunk by 1 / s, or 0.05 at most.
    Raw keyframes are 1 m apart, or closer on tracks that would have too few, which are enlarged.
    """
    length = sum(track.length for track in tracks)
    spacing = 1.0 if length >= _LEAST_SHARE * count else length / count
    raw = [np.arange(0, track.length, spacing) for track in tracks]
    total = sum(map(len, raw))
    stride = 1 if total <= 1.1 * count else math.ceil(total / count)
    kept = [np.union1d(distances[::stride], distances[-1:]) for distances in raw]
    thinned = [track.at(distances) for track, distances in zip(tracks, kept, strict=True)]
    centre = np.concatenate(thinned)[:, :3, 3].mean(0)
    for path in thinned:
        path[:, :3, 3] = (path[:, :3, 3] - centre) / (spacing * min(stride, _LONGEST_STRIDE))
    teams = np.array_split(range(robots), len(thinned))
    return [
        stretch
        for path, team in zip(thinned, teams, strict=True)
        for stretch in np.array_split(path, max(1, min(len(team), len(path) // 2)))
    ]


def _random_stretch(
    tracks: list[_Track], count: int, robots: int, random: np.random.Generator
) -> Array:
    """[count, 4, 4] poses about 1 m apart, centred, such that no robot's share spans two tracks.

    Raw keyframes are 1 m apart. As in the paper, a stretch with s times too many keeps every s-th
    and shrinks by 1 / s. A track with too few is sampled more finely and enlarged likewise.
    """
    shares = np.array([len(share) for share in np.array_split(range(count), robots)])
    counts = [int(part.sum()) for part in np.array_split(shares, len(tracks))]
    widest = min(track.length / n for track, n in zip(tracks, counts, strict=True))
    if widest >= 1:
        stride = float(random.integers(1, int(min(widest, _LONGEST_STRIDE)), endpoint=True))
    else:
        stride = widest * random.uniform(0.5, 1)
    # Robots of one team tend to be near each other at the same stage of their runs.
    stage = random.random()
    poses = np.concatenate(
        [
            track.at(stage * (track.length - stride * n) + stride * np.arange(n))
            for track, n in zip(tracks, counts, strict=True)
        ]
    )
    poses[:, :3, 3] = (poses[:, :3, 3] - poses[:, :3, 3].mean(0)) / stride
    return poses


def _flattened(poses: Array) -> Array:
    """Centred poses, laid into their plane of best fit, since files disagree on which way is up."""
    positions = poses[:, :3, 3]
    plane = np.linalg.svd(positions, full_matrices=False)[2][:2]
    return paths.facing_forward(np.pad(positions @ plane.T, ((0, 0), (0, 1))))
