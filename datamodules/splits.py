"""Divide files between training and validation, scene by scene."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

_VALIDATION_SHARE = 0.2
_NAMES_LISTED = 8


def visible_files(folder: Path, suffixes: Iterable[str]) -> tuple[list[Path], list[Path]]:
    """The files anywhere below `folder` with these suffixes, and the others, relative to it."""
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    visible = sorted(path for path in found if not any(part[0] == "." for part in path.parts))
    wanted = [path for path in visible if path.suffix.lower() in suffixes]
    return wanted, [path for path in visible if path.suffix.lower() not in suffixes]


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


def describe_split(what: str, sides: Mapping[bool, Sequence[Path]]) -> str:
    return f"{what}: {len(sides[False])} for training, and for validation {listed(sides[True])}."


def listed(files: Sequence[Path]) -> str:
    """How many files there are, and the first few of them."""
    names = [file.as_posix() for file in files[:_NAMES_LISTED]]
    return f"{len(files)} ({', '.join(names + ['...'] * (len(files) > len(names)))})"
