"""Lines that begin with a tag, as those of g2o, TORO and PyFG do."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from deepcord.io.tally import tally
from deepcord.io.text import Text

_INNER_COMMA = re.compile(r"(?<![^\s+-])(\d+),(\d+(?:[eE][-+]?\d+)?)(?!\S)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_MEASUREMENT = re.compile(r"(\w*(?:EDGE|PRIOR)[\w:]*)(?:,|\s+(?:-?\d|[A-Za-z]{1,2}\d))")


@dataclass
class LeftOut:
    """The lines that a reader has no tag for, counted by tag."""

    measurements: Counter[str] = field(default_factory=Counter)
    others: Counter[str] = field(default_factory=Counter)

    def add(self, tag: str, fields: str) -> None:
        if measurement := _MEASUREMENT.match(f"{tag} {fields}"):
            self.measurements[measurement[1]] += 1
        else:
            self.others[tag if tag.replace(":", "").isidentifier() else "untagged"] += 1

    def only(self) -> str | None:
        """What a file holds that has no other lines."""
        counts = self.measurements + self.others
        return f"only these lines: {tally(counts)}" if counts else None

    def warnings(self) -> list[str]:
        """About the lines that are no measurements."""
        return [f"lines that cannot be used were left out: {tally(self.others)}."] * bool(
            self.others
        )


def tagged_lines(text: Text) -> Iterator[tuple[int, str, str]]:
    """Each line that is not blank: its number, its tag in upper case, and its fields."""
    decimal_commas = _has_decimal_commas(text)
    for number, line in enumerate(text.lines, 1):
        tag, fields = split_tag(line)
        if tag:
            yield number, tag, _INNER_COMMA.sub(r"\1.\2", fields) if decimal_commas else fields


def split_tag(line: str) -> tuple[str, str]:
    """A line's tag in upper case, and its fields. The tag of a blank line is empty."""
    line = line.partition("#")[0]
    if ";" in line:
        # Beside a point, a comma may separate thousands, and is left to be reported.
        line = (line if "." in line else line.replace(",", ".")).replace(";", " ")
    parts = line.split(None, 1)
    return (parts[0].upper(), parts[1]) if len(parts) == 2 else (line.strip().upper(), "")


def _has_decimal_commas(text: Text) -> bool:
    """Whether no number has a point, and some comma cannot be one that separates thousands."""
    if not any("," in line for line in text.lines):
        return False
    split = map(split_tag, text.lines)
    data = [fields for tag, fields in split if tag.startswith(("VERTEX", "EDGE", "PRIOR"))]
    numbers = (match[0] for fields in data for match in _INNER_COMMA.finditer(fields))
    return not any("." in fields for fields in data) and not all(map(_THOUSANDS.fullmatch, numbers))
