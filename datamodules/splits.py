"""Divide files between training and validation, scene by scene."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path

_VALIDATION_SHARE = 0.2


def visible_files(folder: Path, suffixes: Iterable[str]) -> list[Path]:
    """The files with these suffixes anywhere below `folder`, relative to it and sorted."""
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(
        path
        for path in found
        if path.suffix.lower() in suffixes and not any(part[0] == "." for part in path.parts)
    )


def split(files: Iterable[Path], scene_of: Callable[[Path], str]) -> dict[bool, list[Path]]:
    """The files of validation (True) and of training (False). No scene has files in both.

    A fifth of the scenes, and at least one, validate. Their names decide which, and no seed does.
    """
    scenes = {file: scene_of(file) for file in files}
    order = sorted(set(scenes.values()), key=lambda name: hashlib.sha256(name.encode()).digest())
    held_out = order[: max(1, round(_VALIDATION_SHARE * len(order)))]
    return {
        side: [file for file, scene in scenes.items() if (scene in held_out) == side]
        for side in (False, True)
    }
