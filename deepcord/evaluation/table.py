"""A table of text, in each form that it is shown in."""

import re
from dataclasses import dataclass

import rich.box
import rich.table
from rich.text import Text

from deepcord.evaluation.metrics import geometric_mean

Rows = dict[str, list[float]]


@dataclass(frozen=True)
class Table:
    """`note` says how the cells were computed and what their marks mean."""

    title: str
    columns: list[str]
    rows: list[list[str]]
    note: str = ""

    @property
    def slug(self) -> str:
        return slug(self.title)

    def markdown(self) -> str:
        rule = [":--", *["--:"] * (len(self.columns) - 1)]
        lines = [
            "| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |"
            for row in (self.columns, rule, *self.rows)
        ]
        return "\n\n".join(filter(None, [f"### {self.title}", "\n".join(lines), self.note]))

    def rich(self) -> rich.table.Table:
        table = rich.table.Table(title=Text(self.title), box=rich.box.SIMPLE_HEAD, padding=(0, 1))
        for index, name in enumerate(self.columns):
            table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return table


def slug(title: str) -> str:
    """A file name for a title."""
    return re.sub(r"[^a-z0-9]+", "_", title.lower()).strip("_")


def table_of(
    title: str, label: str, columns: list[str], rows: Rows, note: str, mean: bool = True
) -> Table:
    """From rows of numbers by name. With `mean`, their geometric means come last."""
    if mean and len(rows) > 1:
        rows = rows | {"geometric mean": [*map(geometric_mean, zip(*rows.values(), strict=True))]}
    cells = [[name, *map(cell, row)] for name, row in rows.items()]
    return Table(title, [label, *columns], cells, note)


def cell(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 20 else f"{value:.3f}"
