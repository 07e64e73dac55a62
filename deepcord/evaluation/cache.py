"""Arrays on disk, under a key of everything that they depend on."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.io.atomic import write_bytes

FORMAT_VERSION = 1

_LIBRARY = Path(__file__).parents[1]
_NUMERICAL_PACKAGES = ("numba", "numpy", "qdldl", "scipy", "torch", "torch-geometric")


def digest(*parts: object) -> str:
    """A hash of arrays, bytes and values that JSON can hold."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            part = part.detach().numpy()
        if isinstance(part, np.ndarray):
            part = f"{part.dtype}{part.shape}".encode() + part.tobytes()
        if not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True).encode()
        hasher.update(hashlib.sha256(part).digest())
    return hasher.hexdigest()[:32]


def source_digest() -> str:
    """A hash of our source and shipped weights, and of the versions of what it computes with."""
    paths = sorted([*_LIBRARY.rglob("*.py"), *_LIBRARY.rglob("*.safetensors")])
    return digest(*map(Path.read_bytes, paths), *map(version, _NUMERICAL_PACKAGES))


@dataclass(frozen=True)
class Cache:
    """A folder of `.npz` files for one version of the `source`. With no folder, it keeps none."""

    folder: Path | None
    source: str

    def load(self, key: str) -> dict[str, NDArray[Any]] | None:
        """What was stored, or None if the entry is missing or damaged."""
        if (path := self._path(key)) is None:
            return None
        try:
            with path.open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def store(self, key: str, arrays: Mapping[str, Any]) -> None:
        """Write an entry whole or not at all. Values that are None are left out."""
        if (path := self._path(key)) is None:
            return
        packed = io.BytesIO()
        np.savez(packed, **{name: value for name, value in arrays.items() if value is not None})
        write_bytes({path: [packed.getvalue()]})

    def _path(self, key: str) -> Path | None:
        return self.folder and self.folder / f"v{FORMAT_VERSION}-{self.source[:12]}" / f"{key}.npz"
