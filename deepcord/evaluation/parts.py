"""The shape of an experiment with a protocol of its own, whose parts each make some tables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from deepcord.evaluation.settings import Settings, check_names
from deepcord.evaluation.suite import Note
from deepcord.evaluation.table import Table, cell

Options = TypeVar("Options")


@dataclass(frozen=True)
class Experiment(Generic[Options]):
    settings: Settings
    options: Options
    note: Note
    progress: Note

    def shown(self, name: str, row: list[float]) -> list[float]:
        self.progress(f"{name}: {' '.join(map(cell, row))}")
        return row


def tables_of(key: str, chosen: list[str], *parts: Callable[[], Iterable[Table]]) -> list[Table]:
    """The tables that have rows, of the parts whose names the setting `key` has `chosen`."""
    named = {part.__name__: part for part in parts}
    check_names(key, chosen, named)
    return [table for name in chosen for table in named[name]() if table.rows]
