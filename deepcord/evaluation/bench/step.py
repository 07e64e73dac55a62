"""One training step of a recipe, by this code and by another installed release, on one batch."""

import json
import os
import pickle
import subprocess
import sys
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hydra import compose, initialize_config_module
from hydra.utils import instantiate

from deepcord.errors import DeepCordError, InputError
from deepcord.evaluation.bench.timing import Part, Ratio, Record
from deepcord.evaluation.table import Table

# It may use only what every release has. A step of two rounds first compiles the kernels.
_STEP = """
import json, pickle, resource, sys, time, torch, deepcord
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from deepcord.network import Links
from deepcord.training import Episode

def step(*overrides):
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        module = instantiate(compose("train", [sys.argv[2], *overrides]).model, _convert_="all")
    began = time.process_time()
    sum(module.loss(module(episode)).values()).mean().backward()
    return time.process_time() - began

torch.set_num_threads(1)
torch.manual_seed(0)
with open(sys.argv[1], "rb") as file:
    problems, links = pickle.load(file)
episode = Episode(problems, [Links(**each) for each in links])
step("model.rounds=2")
seconds, peak = step(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps({"package": deepcord.__file__, "seconds": seconds, "peak_gb": peak / 2**20}))
"""


class _Portable(pickle.Pickler):
    """Has the reader build each dataclass with its own constructor."""

    def reducer_override(self, value: Any) -> Any:
        if not is_dataclass(value) or isinstance(value, type):
            return NotImplemented
        return partial(type(value), **_given(value)), ()


def measure(other: Path, recipe: str = "paper_se3") -> Part:
    """`other` is a folder that `pip install --no-deps --target` has put a release into."""
    if not (other / "deepcord" / "configs").is_dir():
        raise InputError(f"{other} holds no DeepCORD. Fill it with pip install --no-deps --target.")
    override = f"experiment={recipe}"
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        data = instantiate(compose("train", [override]).data, _convert_="all")
    episode = data.train_dataloader().dataset[0]
    with TemporaryDirectory() as folder:
        batch = Path(folder, "batch.pickle")
        with batch.open("wb") as file:
            _Portable(file).dump((episode.problems, [*map(_given, episode.links)]))
        records = {
            "this code": _step(batch, override, {}),
            "the other release": _step(batch, override, {"PYTHONPATH": str(other.resolve())}),
        }
    ours, theirs = records.values()
    if ours["package"] == theirs["package"]:
        raise InputError(f"{other} is this very code. Install the other release somewhere else.")
    rows = [[name, f"{r['seconds']:.0f}", f"{r['peak_gb']:.1f}"] for name, r in records.items()]
    note = "The rollout, the loss and the backward pass, on the first batch of this code's recipe."
    table = Table(f"A step of {recipe}", ["code", "processor seconds", "peak GB"], rows, note)
    ratio = Ratio(
        f"`{recipe}` step / the other release's", ours["seconds"] / theirs["seconds"], 1.25
    )
    return Part([ours, theirs], table, [ratio])


def _given(value: Any) -> dict[str, Any]:
    """The fields that are not at their defaults. Another release may not know the others."""
    held = ((field, getattr(value, field.name)) for field in fields(value) if field.init)
    return {field.name: content for field, content in held if content is not field.default}


def _step(batch: Path, override: str, environment: dict[str, str]) -> Record:
    done = subprocess.run(
        [sys.executable, "-c", _STEP, batch, override],
        env=os.environ | environment,
        cwd=batch.parent,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise DeepCordError(f"a step with {override} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])
