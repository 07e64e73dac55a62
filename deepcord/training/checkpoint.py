"""What a training checkpoint holds beside Lightning's own state, all as plain data.

The policy's header is under `HEADER_KEY`, and its version is the checkpoint's. Version 2 adds
`RECIPE_KEY`, the module's other arguments, and `RUN_KEY`, the annealing and the untrained and the
best weights. Version 3 adds the levels to the header.
"""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer

from deepcord.errors import InputError
from deepcord.policy import Policy
from deepcord.policy.storage import RECIPE_KEY, is_checkpoint, load_header
from deepcord.training.episode import SolverSettings
from deepcord.training.loss import Loss, PaperLoss, ScaleFreeLoss
from deepcord.training.validation import ValidationSettings

RUN_KEY = "deepcord_run"

_LOSSES = {kind.__name__: kind for kind in (PaperLoss, ScaleFreeLoss)}
# A policy's header leaves these out, as they do not change what it decides.
_TRAINING_OPTIONS = ("recompute", "detach_attributes", "hold")
_NOT_SETTINGS = ("params", "param_names", "initial_lr")
# These tell optimisers apart whose states do not fit. Other keys vary with torch's version.
_TELLING_SETTINGS = {"betas", "amsgrad", "momentum", "alpha", "rho", "lr_decay", "momentum_decay"}


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Open a checkpoint without running any code of the file's."""
    load_header(path)
    file = Path(path).expanduser()
    if not (file.is_file() and is_checkpoint(file)):
        raise InputError(f"{path} is no .ckpt file. Give a run's last.ckpt or best.ckpt.")
    return torch.load(file, map_location="cpu", weights_only=True)


def describe_recipe(
    policy: Policy,
    loss: Loss,
    optimizer: Optimizer,
    solver: SolverSettings,
    validation: ValidationSettings,
    **numbers: float | Mapping[str, float],
) -> dict[str, Any]:
    """A loss or an optimiser of the user's own is left out, as only its code could rebuild it."""
    recipe: dict[str, Any] = {**numbers, "solver": asdict(solver), "validation": asdict(validation)}
    options = (name for name in _TRAINING_OPTIONS if hasattr(policy, name))
    recipe["policy_options"] = {name: getattr(policy, name) for name in options}
    if type(loss) in _LOSSES.values():
        recipe["loss"] = type(loss).__name__, dict(vars(loss))
    if getattr(torch.optim, type(optimizer).__name__, None) is type(optimizer):
        recipe["optimizer"] = type(optimizer).__name__, dict(optimizer.defaults)
    return recipe


def recipe_arguments(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `UnrolledSolver` that are stored, with `policy_options` for the policy."""
    if RECIPE_KEY not in checkpoint:
        # Version 1 kept no recipe, so it gets that release's default one.
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        optimizer = partial(torch.optim.Adam, lr=group.get("initial_lr", group["lr"]))
        return {"loss": PaperLoss(), "optimizer": optimizer, "rounds": 20}
    arguments = dict(checkpoint[RECIPE_KEY])
    # Older recipes chose between two cycles of corrections, of which one remains.
    solver = {name: value for name, value in arguments["solver"].items() if name != "eager"}
    arguments["solver"] = SolverSettings(**solver)
    arguments["validation"] = ValidationSettings(**arguments["validation"])
    if "loss" in arguments:
        name, settings = arguments["loss"]
        arguments["loss"] = _LOSSES[name](**settings)
    if "optimizer" in arguments:
        name, settings = arguments["optimizer"]
        arguments["optimizer"] = partial(_optimizer, name, settings)
    return arguments


def prefer_configured_optimizer(checkpoint: dict[str, Any], optimizer: Optimizer) -> None:
    """Lightning would restore the learning rate and the like over those that were configured."""
    checkpoint["lr_schedulers"] = []
    for state in checkpoint.get("optimizer_states", []):
        for stored, group in zip(state["param_groups"], optimizer.param_groups, strict=True):
            if stored.keys() & _TELLING_SETTINGS != group.keys() & _TELLING_SETTINGS:
                raise InputError(
                    f"the checkpoint's optimiser is of another kind than "
                    f"{type(optimizer).__name__}. Resume with the model.optimizer of the first run."
                )
            stored.update({key: group[key] for key in group.keys() - set(_NOT_SETTINGS)})


def _optimizer(name: str, settings: dict[str, Any], weights: Any) -> Optimizer:
    kind = getattr(torch.optim, name)
    # `defaults` may hold more than the constructor takes.
    return kind([{"params": list(weights), **settings}], lr=settings["lr"])
