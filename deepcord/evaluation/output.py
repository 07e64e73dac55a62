"""An experiment's findings, written to files and to Weights & Biases."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from deepcord.evaluation.results import Result
from deepcord.evaluation.settings import Settings
from deepcord.evaluation.table import Table
from deepcord.io.atomic import write_bytes, write_files

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Findings:
    """`source` is the hash of the library's code, and `figures` are keyed by file name."""

    settings: Settings
    source: str
    notes: list[str]
    results: list[Result]
    tables: list[Table]
    figures: Mapping[str, Figure]

    @property
    def folder(self) -> Path:
        return Path(self.settings.paths.run)


def write_findings(findings: Findings) -> None:
    """Write `results.md`, `results.json`, `runs.csv`, `tables/*.csv` and `figures/*.png`."""
    folder, rows = findings.folder, [result.row() for result in findings.results]
    histories = [
        {"costs": run.record.costs.tolist(), "bytes_sent": run.record.bytes_sent.tolist()}
        for run in findings.results
    ]
    document = {
        "version": FORMAT_VERSION,
        "source": findings.source,
        "settings": asdict(findings.settings),
        "notes": findings.notes,
        "tables": [asdict(table) for table in findings.tables],
        "runs": [row | history for row, history in zip(rows, histories, strict=True)],
    }
    sections = [
        f"## {findings.settings.name}",
        "\n".join(f"- {note}" for note in findings.notes),
        *(table.markdown() for table in findings.tables),
        *(f"![{name}](figures/{name}.png)" for name in findings.figures),
    ]
    files = {
        folder / "results.md": ["\n\n".join(sections)],
        folder / "results.json": [json.dumps(_finite(document), allow_nan=False)],
    }
    if rows:
        files[folder / "runs.csv"] = _csv([rows[0], *(row.values() for row in rows)])
    for table in findings.tables:
        files[folder / "tables" / f"{table.slug}.csv"] = _csv([table.columns, *table.rows])
    write_files(files)
    write_figures(folder / "figures", findings.figures, dpi=130)


def write_figures(folder: Path, figures: Mapping[str, Figure], dpi: int) -> None:
    """Write each as `<name>.png`."""
    images = {name: io.BytesIO() for name in figures}
    for name, figure in figures.items():
        figure.savefig(images[name], format="png", dpi=dpi)
    write_bytes({folder / f"{name}.png": [image.getvalue()] for name, image in images.items()})


def log_findings(findings: Findings, options: Mapping[str, Any]) -> None:
    """Log the tables, the runs and the written figures. `options` go to `wandb.init`."""
    # W&B reports its own errors over the network even when it is offline, and has no other switch.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    rows = [result.row() for result in findings.results]
    config = asdict(findings.settings)
    with wandb.init(dir=str(findings.folder), config=config, job_type="eval", **options) as run:
        logged: dict[str, Any] = {}
        if rows:
            logged["runs"] = wandb.Table(list(rows[0]), [list(row.values()) for row in rows])
        for table in findings.tables:
            logged[f"tables/{table.slug}"] = wandb.Table(list(table.columns), table.rows)
        for name in findings.figures:
            logged[f"figures/{name}"] = wandb.Image(str(findings.folder / f"figures/{name}.png"))
        run.log(logged)


def _csv(rows: Iterable[Iterable[object]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().splitlines()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
