"""Work in pieces, which a robot can spread over its updates."""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Work = Generator[float, None, Result]
"""Yields about how many seconds of one core each piece took. Those come from sizes, not a clock."""


def completed(work: Work[Result]) -> Result:
    """Do all of the work at once."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result
