"""Progress bars on stderr, if that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int | None, str], None]]:
    """A callback for what is done, the total if that is known, and a caption."""
    console = Console(stderr=True)
    # Even when disabled, older releases of Rich print an empty line.
    if not console.is_terminal:
        yield lambda done, total, caption: None
        return
    with Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, caption: bar.update(
            task, completed=done, total=total, description=caption
        )


@contextmanager
def round_progress(total: int | None) -> Iterator[Callable[[int, float], None]]:
    """A callback for a solver's round and cost."""
    with progress_bar() as show:
        yield lambda round_, cost: show(round_, total, f"round {round_}  cost {cost:<13.7g}")
