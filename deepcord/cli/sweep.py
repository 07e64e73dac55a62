"""The trials of a local sweep, and their ranking.

A trial may run in another process or on another machine, so it leaves its result in its folder.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from rich.console import Console

# A sweep deletes all files of this name below its folder, so no file of a user's may have it.
_RESULT = "deepcord_trial.json"


class TrialsFailed(SystemExit):
    """The exit of a sweep that has run to its end."""


@dataclass(frozen=True)
class Trial:
    """What one job has found.

    Attributes:
        metric: what a sweeper minimises. It is infinite if nothing was measured, as Optuna's
            sweeper stops at a NaN.
        cells: its row of the ranking, by column.
        failed: whether the command is to exit with status 1.
    """

    metric: float
    cells: dict[str, str] = field(default_factory=dict)
    failed: bool = False


def record(trial: Trial) -> None:
    """Leave the result of the present job for `Ranking`."""
    from deepcord.io.atomic import write_files

    hydra = HydraConfig.get()
    entry = {"number": hydra.job.num, "overrides": list(hydra.overrides.task), **asdict(trial)}
    write_files({Path(hydra.runtime.output_dir, _RESULT): [json.dumps(entry)]})


class Ranking(Callback):
    """Prints a sweep's trials, the lowest metric first, and writes them to `ranking.md`."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # An earlier sweep in this folder may have had more trials.
        for path in _results(config):
            path.unlink()

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from deepcord.evaluation.table import Table
        from deepcord.io.atomic import write_files

        trials = [json.loads(path.read_text(encoding="utf-8")) for path in _results(config)]
        trials.sort(key=lambda trial: (trial["metric"], trial["number"]))
        shared = set.intersection(*(set(trial["overrides"]) for trial in trials))
        columns = list(dict.fromkeys(name for trial in trials for name in trial["cells"]))
        rows = [
            [
                " ".join([f"{x['number']}:", *(y for y in x["overrides"] if y not in shared)]),
                *(x["cells"].get(name, "") for name in columns),
            ]
            for x in trials
        ]
        table = Table("Trials, the best first", ["trial", *columns], rows)
        Console().print(table.rich())
        write_files({(path := Path(config.hydra.sweep.dir, "ranking.md")): [table.markdown()]})
        print(f"ranking: {path}")
        if any(trial["failed"] for trial in trials):
            raise TrialsFailed(1)


def _results(config: DictConfig) -> list[Path]:
    return list(Path(config.hydra.sweep.dir).rglob(_RESULT))
