"""How CPU kernels are compiled, and when they may stand in for the torch definition."""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fast-math would let the compiler assume that NaN never occurs, and NaN marks a failed step.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running."""
    compiled = partial(numba.njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    file, chosen = Path(function.__code__.co_filename), numba.config.CACHE_DIR
    depth = function.__module__.count(".") + (file.stem == "__init__")
    # Numba watches only a kernel's own file, but compiles in kernels and constants of others.
    # So each state of those gets a folder of its own.
    sources = _digest_with_imports(file, file.parents[depth])
    numba.config.CACHE_DIR = str(Path(chosen or file.parent / "__pycache__", sources))
    try:
        return cast(Function, compiled(function, cache=True))
    except RuntimeError:
        # Numba has found no writable folder. Each process then compiles for itself.
        return cast(Function, compiled(function))
    finally:
        numba.config.CACHE_DIR = chosen


def static_size(size: int) -> tuple[int, ...]:
    """A tuple whose `len` is a compile-time constant in a kernel, so loops over it unroll."""
    return (0,) * size


def kernels_apply(*tensors: Tensor) -> bool:
    """Whether the tensors are float64, on the CPU, and need no gradient."""
    recording = torch.is_grad_enabled()
    return all(
        tensor.is_cpu and tensor.dtype == torch.float64 and not (recording and tensor.requires_grad)
        for tensor in tensors
    )


@cache
def _digest_with_imports(file: Path, root: Path) -> str:
    """A hash of `file`, and of all under `root` that it imports from, directly or not."""
    sources, pending = {}, [file]
    while pending:
        if (path := pending.pop()) not in sources:
            sources[path], imported = _source_and_imports(path, root)
            pending += imported
    return hashlib.sha256("".join(sorted(sources.values())).encode()).hexdigest()[:16]


@cache
def _source_and_imports(file: Path, root: Path) -> tuple[str, list[Path]]:
    source, candidates = file.read_text(encoding="utf-8"), []
    for module, names in _IMPORT.findall(source):
        # Installed libraries share `root` with an installed DeepCORD.
        if module.partition(".")[0] == file.relative_to(root).parts[0]:
            home = root.joinpath(*module.split("."))
            for stem in (home, *(home / name for name in re.findall(r"\w+", names))):
                candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
    return source, [path for path in candidates if path.is_file()]
