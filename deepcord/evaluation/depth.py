"""Real depth images, and how far a fused map of them is from the truth."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.image import imread

from deepcord.dense.fit import Array, homographies, moved
from deepcord.synthetic.point_maps import Simulated
from deepcord.synthetic.room import Recording

_STEP, _FURTHEST = 8, 10.0
# `imread` scales 16 bits to 1, and the files count millimetres.
_METRES = 65.535


def seven_scenes(folder: Path) -> Recording:
    """Every eighth pixel of the frames in a folder of the 7-Scenes format."""
    inverse = np.linalg.inv(np.loadtxt(folder / "camera-intrinsics.txt"))
    cameras, points, colors = [], [], []
    for path in sorted(folder.glob("*.pose.txt")):
        stem = path.name.removesuffix("pose.txt")
        depth = _METRES * imread(folder / f"{stem}depth.png")[::_STEP, ::_STEP]
        depth[~((depth > 0) & (depth < _FURTHEST))] = np.nan
        rows, columns = _STEP * np.indices(depth.shape)
        rays = np.dstack([columns, rows, np.ones_like(rows)]) @ inverse.T
        cameras.append(np.loadtxt(path))
        points.append((rays * depth[..., None]).astype(np.float32))
        colors.append(imread(folder / f"{stem}color.jpg")[::_STEP, ::_STEP])
    return Recording(np.array(cameras), points, colors)


def map_error(
    recording: Recording, submaps: Sequence[Simulated], transforms: Mapping[str, Array]
) -> float:
    """The RMS distance of the good points from the true ones, after one projective alignment."""
    found, true = [], []
    for name, arrays, good in submaps:
        found.append(moved(transforms[name], arrays["points"][good]))
        for image, pixels in zip(arrays["frames"], good, strict=True):
            true.append(moved(recording.cameras[image], recording.points[image][pixels]))
    source, target = np.concatenate(found), np.concatenate(true)
    source, target = (source - source.mean(0)) / source.std(), target - target.mean(0)
    errors = moved(homographies(source, target), source) - target
    return float(np.sqrt(np.square(errors).sum(1).mean()))
