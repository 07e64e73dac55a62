"""Policies on disk: tensors and a JSON header, so that loading one runs no code of the file's.

The header is {"version", "kind", "config", "card"}. `kind` is a key of `KINDS`, and `config` holds
the arguments of that class, which a storable policy exposes as its attribute `config`. An argument
that an older version lacks takes the class's default, which therefore never changes.
"""

import json
import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from deepcord.errors import InputError
from deepcord.io.atomic import write_bytes
from deepcord.policy.base import Policy

FORMAT_VERSION = 2
HEADER_KEY = "deepcord_policy"
WEIGHTS = Path(__file__).with_name("weights")

# Named rather than imported, so that nobody waits for the kernels of a kind they do not use.
KINDS = {
    "gps": "deepcord.policy.gps.GpsPolicy",
    "compact": "deepcord.policy.compact.CompactPolicy",
    "adaptive": "deepcord.policy.adaptive.AdaptivePolicy",
}

_ZIP_MAGIC = b"PK\x03\x04"
_REMEDY = "Give a policy.safetensors or a .ckpt file that deepcord-train wrote."


def policy_header(policy: Policy, card: Mapping[str, Any] | None = None) -> str:
    """The JSON from which `load_policy` rebuilds this policy."""
    kinds = {target: kind for kind, target in KINDS.items()}
    kind = kinds.get(f"{type(policy).__module__}.{type(policy).__qualname__}")
    if kind is None:
        raise InputError(
            f"a {type(policy).__name__} cannot be stored. The kinds are {', '.join(KINDS)}."
        )
    header = {"version": FORMAT_VERSION, "kind": kind, "config": policy.config}
    return json.dumps({**header, "card": dict(card or {})})


def save_policy(
    policy: Policy, path: str | os.PathLike[str], card: Mapping[str, Any] | None = None
) -> None:
    """Write a safetensors file, whole or not at all. `card` says how the policy was made."""
    tensors = {name: value.cpu().contiguous() for name, value in policy.state_dict().items()}
    content = save(tensors, {HEADER_KEY: policy_header(policy, card)})
    try:
        write_bytes({Path(path): [content]})
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None


def load_policy(name_or_path: str | os.PathLike[str]) -> Policy:
    """A shipped policy by name, or a policy file or training checkpoint. On the CPU, for use."""
    path = _locate(name_or_path)
    header, tensors = _read(path)
    kind = header.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"{path} holds a policy of kind {kind!r}, and this DeepCORD knows only "
            f"{', '.join(KINDS)}. Upgrade DeepCORD."
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path} has weights that are NaN or infinite. Train the policy again.")
    module, name = KINDS[kind].rsplit(".", 1)
    build = getattr(import_module(module), name)
    try:
        # Building draws initial weights, which must not advance the caller's generator.
        with torch.random.fork_rng(devices=[]):
            policy: Policy = build(**header["config"])
        policy.load_state_dict(tensors)
    except (InputError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(f"the weights in {path} do not fit its header. {_REMEDY}") from error
    return policy.eval()


def load_card(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    """What was recorded about how a stored policy was made."""
    return load_header(name_or_path).get("card", {})


def load_header(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    """A stored policy's header, as it was written."""
    return _read(_locate(name_or_path))[0]


def shipped_policies() -> list[str]:
    """The names of the policies that come with the package."""
    return sorted(path.stem for path in WEIGHTS.glob("*.safetensors"))


def is_checkpoint(path: Path) -> bool:
    """Whether a file may be unpickled. One that is passed off under another name may not."""
    with path.open("rb") as file:
        return path.suffix == ".ckpt" and file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    names = shipped_policies()
    if name_or_path in names:
        return WEIGHTS / f"{name_or_path}.safetensors"
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        shipped = f" The shipped policies are {', '.join(names)}." if names else ""
        raise InputError(f"there is no policy file {path}. {_REMEDY}{shipped}")
    return path


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        text, tensors = _read_checkpoint(path) if is_checkpoint(path) else _read_safetensors(path)
        header = json.loads(text)
        version = header["version"]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}. {_REMEDY}") from None
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a DeepCORD policy. {_REMEDY}") from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has policy format {version}, and this DeepCORD reads formats up to "
            f"{FORMAT_VERSION}. Upgrade DeepCORD."
        )
    return header, tensors


def _read_safetensors(path: Path) -> tuple[str, dict[str, Tensor]]:
    with safe_open(path, framework="pt") as file:
        names = file.keys()
        return file.metadata()[HEADER_KEY], {name: file.get_tensor(name) for name in names}


def _read_checkpoint(path: Path) -> tuple[str, dict[str, Tensor]]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        state = checkpoint["state_dict"].items()
    except Exception as error:  # Unpickling a damaged file can raise nearly anything.
        raise ValueError("not a checkpoint of plain data") from error
    prefix = "policy."
    tensors = {key.removeprefix(prefix): value for key, value in state if key.startswith(prefix)}
    return checkpoint[HEADER_KEY], tensors
