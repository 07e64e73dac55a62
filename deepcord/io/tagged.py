"""Lines that begin with a tag, as those of g2o, TORO and PyFG do."""

import re
from collections.abc import Iterator

from deepcord.io.text import Text

_INNER_COMMA = re.compile(r"(?<![^\s+-])(\d+),(\d+(?:[eE][-+]?\d+)?)(?!\S)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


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
    tag, fields, *_ = *line.split(None, 1), "", ""
    return tag.upper(), fields


def _has_decimal_commas(text: Text) -> bool:
    """Whether no number has a point, and some comma cannot be one that separates thousands."""
    if not any("," in line for line in text.lines):
        return False
    split = map(split_tag, text.lines)
    data = [fields for tag, fields in split if tag.startswith(("VERTEX", "EDGE", "PRIOR"))]
    numbers = (match[0] for fields in data for match in _INNER_COMMA.finditer(fields))
    return not any("." in fields for fields in data) and not all(map(_THOUSANDS.fullmatch, numbers))
