"""A table of text, in each form that it is shown in."""

import re
from dataclasses import dataclass

import rich.box
import rich.table
from rich.text import Text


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
