"""Named arrays under a versioned JSON header, in a safetensors file. Reading one runs no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from deepcord.errors import InputError
from deepcord.io.atomic import write_bytes

VERSIONS = {"robot": 3, "checkpoint": 3}
Arrays = Mapping[str, NDArray[Any]]


def digest(header: Mapping[str, Any], arrays: Arrays) -> str:
    hashed = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        hashed.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def archived(kind: str, header: Mapping[str, Any], arrays: Arrays) -> bytes:
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    described = {"version": VERSIONS[kind], "header": header, "digest": digest(header, contiguous)}
    return save(contiguous, {f"deepcord_{kind}": json.dumps(described)})


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Arrays) -> None:
    write_bytes({path: [archived(kind, header, arrays)]})


def read_archive(path: Path, kind: str, remedy: str) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays of a file of this `kind`. `remedy` ends any error's message."""
    if not path.is_file():
        raise InputError(f"there is no file {path}. {remedy}")
    try:
        with safe_open(path, framework="np") as file:
            described, names = json.loads(file.metadata()[f"deepcord_{kind}"]), file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
        version = described["version"]
        readable = version in range(1, VERSIONS[kind] + 1)
        intact = readable and described["digest"] == digest(described["header"], arrays)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}. {remedy}") from None
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged or is not a {kind} file. {remedy}") from None
    if not readable:
        raise InputError(
            f"{path} has {kind} format {version}, and this DeepCORD reads up to "
            f"{VERSIONS[kind]}. Use the same version of DeepCORD throughout."
        )
    if not intact:
        raise InputError(f"{path} does not match its checksum. {remedy}")
    return described["header"], arrays
