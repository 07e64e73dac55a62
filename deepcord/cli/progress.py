"""A progress bar for a solver's rounds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def round_progress(total: int | None) -> Iterator[Callable[[int, float], None]]:
    """A callback that draws on stderr, if that is a terminal. `total` is None when unknown."""
    console = Console(stderr=True)
    # Even when disabled, older releases of Rich print an empty line.
    if not console.is_terminal:
        yield lambda round_, cost: None
        return
    with Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=total)

        def show(round_: int, cost: float) -> None:
            bar.update(task, completed=round_, description=f"round {round_}  cost {cost:<13.7g}")

        yield show
