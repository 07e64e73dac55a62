"""Policies on disk: tensors and a JSON header, so that loading one runs no code of the file's.

The header is {"version", "kind", "config", "levels", "card"}. `kind` names a class, as in `kinds`,
and `config` holds its keywords. One that an older version lacks takes the class's default, which
therefore never changes.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor
from torch.nn.parameter import is_lazy

from deepcord.choices import LEVELS
from deepcord.errors import InputError, check_choice
from deepcord.io.atomic import write_bytes
from deepcord.policy.base import Policy
from deepcord.policy.kinds import GROUP, class_of, kind_of

FORMAT_VERSION = 3
HEADER_KEY, RECIPE_KEY = "deepcord_policy", "deepcord_recipe"
WEIGHTS = Path(__file__).with_name("weights")

_ZIP_MAGIC = b"PK\x03\x04"
_REMEDY = "Give a policy.safetensors or a .ckpt file that deepcord-train wrote."


def policy_header(policy: Policy, card: Mapping[str, Any] | None = None) -> str:
    """The JSON from which `load_policy` rebuilds this policy."""
    header = {"version": FORMAT_VERSION, "kind": kind_of(type(policy)), "config": policy.config}
    return json.dumps({**header, "levels": policy.levels, "card": dict(card or {})})


def check_storable(policy: Policy) -> None:
    """Refuse a policy that its own file would not bring back."""
    name = type(policy).__name__
    if not isinstance(policy, Policy):
        raise InputError(f"a {name} is no policy. Derive its class from deepcord.Policy.")
    if any(map(is_lazy, policy.state_dict().values())):
        raise InputError(
            f"a {name} cannot be stored, since some of its layers have no size yet. "
            "Give them their input widths in place of -1."
        )
    try:
        _rebuilt(type(policy), json.loads(json.dumps(policy.config)), policy.state_dict())
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"a {name} cannot be stored, since its `config` does not rebuild it: {error}. Let its "
            "constructor take only numbers, text, lists and dictionaries, or set `self.config` "
            "to such keywords."
        ) from error


def save_policy(
    policy: Policy, path: str | os.PathLike[str], card: Mapping[str, Any] | None = None
) -> None:
    """Write a safetensors file, whole or not at all. `card` says how the policy was made."""
    check_storable(policy)
    # Copies, since safetensors refuses weights that layers share.
    tensors = {name: x.cpu().contiguous().clone() for name, x in policy.state_dict().items()}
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
    if not isinstance(kind, str) or (policy_class := class_of(kind)) is None:
        raise InputError(
            f"{path} holds a policy of kind {kind!r}, which nothing here provides. Install the "
            f"package that has its class as an entry point of the group {GROUP}. In Python, it is "
            "enough to import that class first."
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path} has weights that are NaN or infinite. Train the policy again.")
    try:
        policy = _rebuilt(policy_class, header["config"], tensors)
        policy.levels = _levels(header)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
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


def _rebuilt(kind: type[Policy], config: Any, tensors: Mapping[str, Tensor]) -> Policy:
    # Building draws initial weights, which must not advance the caller's generator.
    with torch.random.fork_rng(devices=[]):
        policy = kind(**config)
    policy.load_state_dict(tensors)
    return policy


def _levels(header: dict[str, Any]) -> int | None:
    """Before version 3, only the settings of the training run have them."""
    trained_in = header.get("card", {}).get("model", {}).get("solver", {})
    if (levels := header.get("levels", trained_in.get("levels"))) is not None:
        check_choice("levels", levels, LEVELS)
    return levels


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
        header, tensors = _read_checkpoint(path) if is_checkpoint(path) else _read_safetensors(path)
        version = header["version"]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}. {_REMEDY}") from None
    except (SafetensorError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not a DeepCORD policy. {_REMEDY}") from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has policy format {version}, and this DeepCORD reads formats up to "
            f"{FORMAT_VERSION}. Upgrade DeepCORD."
        )
    return header, tensors


def _read_safetensors(path: Path) -> tuple[Any, dict[str, Tensor]]:
    with safe_open(path, framework="pt") as file:
        header, names = json.loads(file.metadata()[HEADER_KEY]), file.keys()
        return header, {name: file.get_tensor(name) for name in names}


def _read_checkpoint(path: Path) -> tuple[Any, dict[str, Tensor]]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        state = checkpoint["state_dict"].items()
    except Exception as error:  # Unpickling a damaged file can raise nearly anything.
        raise ValueError("not a checkpoint of plain data") from error
    prefix = "policy."
    tensors = {key.removeprefix(prefix): value for key, value in state if key.startswith(prefix)}
    # Version 2 has the levels only in its recipe.
    levels = checkpoint.get(RECIPE_KEY, {}).get("solver", {}).get("levels")
    return {"levels": levels} | json.loads(checkpoint[HEADER_KEY]), tensors
