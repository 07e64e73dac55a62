"""One training step on an accelerator and on all of the host's cores: agreement, time, profile."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field

import torch
from hydra import compose, initialize_config_module
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.profiler import profile

from deepcord.errors import DeepCordError, InputError
from deepcord.evaluation.table import Table
from deepcord.training import Episode, unroll
from deepcord.training.building import build
from deepcord.training.module import UnrolledSolver

# The network is float32, and the two devices add in different orders.
_AGREEMENT = 1e-3
# Enough to compile every kernel, and for a profile: all rounds do the same work.
_FEW_ROUNDS = 5
_PROFILED_OPERATORS = 10


@dataclass
class _Step:
    """The batch's mean loss, the gradient by all weights, and each phase's wall-clock seconds."""

    loss: float = 0.0
    gradient: Tensor = field(default_factory=lambda: torch.empty(0))
    seconds: dict[str, float] = field(default_factory=dict)


def measure(device: str, *overrides: str) -> Iterator[Table]:
    """Take the first batch of `paper_se3` with the same weights on both. They must agree."""
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError("there is no CUDA device, or this build of torch cannot use one.")
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        cfg = compose("train", ["experiment=paper_se3", "data_dir=null", *overrides])
    torch.manual_seed(0)
    episode, model = build(cfg.data).train_dataloader().dataset[0], build(cfg.model)
    card = torch.cuda.get_device_name() if device == "cuda" else device
    moved = deepcopy(model).to(device)
    there, host = _warm_step(moved, episode.to(device)), _warm_step(model, episode)
    names = {card: there, f"{torch.get_num_threads()} processor threads": host}
    yield _comparison(names, len(episode.problems))
    yield _profile(moved, episode.to(device))


def _comparison(steps: dict[str, _Step], graphs: int) -> Table:
    there, host = steps.values()
    loss = abs(there.loss / host.loss - 1)
    gradient = float((there.gradient - host.gradient).norm() / host.gradient.norm())
    note = f"The losses differ by {loss:.1e} of the host's, and the gradients by {gradient:.1e}."
    if not max(loss, gradient) <= _AGREEMENT:
        raise DeepCordError(f"the accelerator does not compute what the host does. {note}")
    totals = {name: sum(step.seconds.values()) for name, step in steps.items()}
    rows = [
        [name, *(f"{each:.2f}" for each in (*step.seconds.values(), graphs / totals[name]))]
        for name, step in steps.items()
    ]
    columns = ["device", *(f"{phase}, s" for phase in host.seconds), "graphs a second"]
    ours, theirs = totals.values()
    note += f" The accelerator takes {theirs / ours:.1f} times as many graphs a second."
    return Table("A training step", columns, rows, note)


def _profile(model: UnrolledSolver, episode: Episode) -> Table:
    with profile() as profiler:
        _step(model, episode, _FEW_ROUNDS)
    operators = [each for each in profiler.key_averages() if each.key.startswith("aten::")]
    operators.sort(key=lambda each: (-each.self_device_time_total, -each.self_cpu_time_total))
    rows = [
        [f"`{each.key}`", str(each.count), f"{each.self_device_time_total / 1e3:.1f}"]
        for each in operators[:_PROFILED_OPERATORS]
    ]
    busy = sum(each.self_device_time_total for each in operators) / 1e3
    note = f"A step of {_FEW_ROUNDS} rounds keeps the accelerator busy for {busy:.0f} ms in all."
    return Table("Dearest operators", ["operator", "calls", "ms"], rows, note)


def _warm_step(model: UnrolledSolver, episode: Episode) -> _Step:
    _step(model, episode, _FEW_ROUNDS)
    return _step(model, episode, model.rounds)


def _step(model: UnrolledSolver, episode: Episode, rounds: int) -> _Step:
    step = _Step()

    @contextmanager
    def phase(name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if model.device.type == "cuda":
            torch.cuda.synchronize()
        step.seconds[name] = time.perf_counter() - began

    with phase("rollout"):
        trace = unroll(model.policy, episode, rounds, model.solver)
        loss = torch.stack(list(model.loss(trace).values())).sum(0).mean()
    with phase("backward"):
        slopes = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
    step.loss, step.gradient = loss.item(), parameters_to_vector(slopes).cpu()
    return step


if __name__ == "__main__":
    try:
        for table in measure("cuda", *sys.argv[1:]):
            print(table.markdown(), end="\n\n", flush=True)
    except DeepCordError as error:
        sys.exit(f"error: {error}")
