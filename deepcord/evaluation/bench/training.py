"""Training throughput, from a few steps of each shipped recipe."""

import csv
import subprocess
import sys
from pathlib import Path
from statistics import harmonic_mean
from tempfile import TemporaryDirectory

from deepcord.errors import DeepCordError
from deepcord.evaluation.bench.timing import Part, Record
from deepcord.evaluation.table import Table

_RECIPES = ("adaptive_2", "adaptive_1", "gps_se3", "gps_sl4")
_STEPS = 3
_COLUMN = "train/graphs_per_second"
_BRIEFLY = (
    *("logger=csv", "data_dir=null", "trainer.max_epochs=1", f"data.batches_per_epoch={_STEPS}"),
    *("+trainer.limit_val_batches=0", "callbacks.figures=null"),
)


def measure() -> Part:
    records = [_record(recipe) for recipe in _RECIPES]
    rows = [[f"`{r['experiment']}`", f"{r['graphs_per_second']:.1f}"] for r in records]
    note = (
        f"Wall-clock time of steps 2 to {_STEPS} of `deepcord-train experiment=NAME` on generated "
        "graphs: drawing them, the rollout, the backward pass and the update."
    )
    return Part(records, Table("Training", ["experiment", "graphs a second"], rows, note))


def _record(recipe: str) -> Record:
    command = [sys.executable, "-c", "from deepcord.cli.train import main; main()"]
    with TemporaryDirectory() as folder:
        overrides = [f"experiment={recipe}", f"hydra.run.dir='{folder}'", *_BRIEFLY]
        done = subprocess.run([*command, *overrides], capture_output=True, text=True, check=False)
        if done.returncode:
            raise DeepCordError(f"training with experiment={recipe} failed:\n{done.stderr}")
        with Path(folder, "csv", "metrics.csv").open(encoding="utf-8", newline="") as file:
            rates = [float(row[_COLUMN]) for row in csv.DictReader(file) if row[_COLUMN]]
    return {"experiment": recipe, "graphs_per_second": harmonic_mean(rates[1:])}
