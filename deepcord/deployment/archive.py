"""Named arrays under a versioned JSON header, in a safetensors file. Reading one runs no code."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from deepcord.errors import InputError
from deepcord.robot.storage.database import Arrays

VERSION = 3


def digest(header: Mapping[str, Any], arrays: Arrays) -> str:
    hashed = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        hashed.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def archived(header: Mapping[str, Any], arrays: Arrays) -> bytes:
    """The content of a robot's file."""
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    described = {"version": VERSION, "header": header, "digest": digest(header, contiguous)}
    return save(contiguous, {"deepcord_robot": json.dumps(described)})


def is_archive(path: Path) -> bool:
    """Whether JSON follows the first eight bytes, as in every safetensors file."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(9)[8:] == b"{"
    # `read_archive` explains a file that cannot be read.
    return True


def read_archive(path: Path, kind: str, remedy: str) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a file of this `kind`. `remedy` ends any error's message."""
    if not path.is_file():
        raise InputError(f"there is no file {path}. {remedy}")
    try:
        with safe_open(path, framework="np") as file:
            described, names = json.loads(file.metadata()[f"deepcord_{kind}"]), file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
        version = described["version"]
        readable = version in range(1, VERSION + 1)
        intact = readable and described["digest"] == digest(described["header"], arrays)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}. {remedy}") from None
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged or is not a {kind} file. {remedy}") from None
    if not readable:
        raise InputError(
            f"{path} has {kind} format {version}, and this DeepCORD reads up to "
            f"{VERSION}. Use the same version of DeepCORD throughout."
        )
    if not intact:
        raise InputError(f"{path} does not match its checksum. {remedy}")
    return described["header"], arrays
