"""Lines of numbers under an optional header, as trajectories and lists of times are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from deepcord.errors import InputError
from deepcord.io.rows import Rows
from deepcord.io.text import COMMENT, Text

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_SYNONYMS = {
    "t": "time",
    "stamp": "time",
    "timestamp": "time",
    "tx": "x",
    "ty": "y",
    "tz": "z",
}


@dataclass(frozen=True)
class NumberTable:
    """`width` is that of the first row, and `header` the lines above it."""

    rows: Rows
    header: list[str]
    width: int

    @classmethod
    def of(cls, text: Text, least: int, expected: str) -> "NumberTable":
        """Each row has `least` values or more. `expected` describes one in errors."""
        rows, header, width = Rows(text, 0, expected.split(" (")[0].strip("'")), [], 0
        for number, line in enumerate(text.lines, 1):
            fields = _spaced(COMMENT.split(line)[0] if "#" in line else line)
            if not width and _is_header(fields.split(), least):
                header.append(line)
            elif fields:
                width = width or len(fields.split())
                if width < least:
                    raise text.error(number, f"found only {width} values. Write {expected}.")
                rows.add(number, fields)
        if not width:
            raise InputError(f"{text.path} holds no poses. Each line must be {expected}.")
        return cls(rows, header, width)

    def names(self, *among: str) -> list[str]:
        """The columns' names, from the last line of the header that has all of these. Or none."""
        for line in reversed(self.header):
            names = [
                _SYNONYMS.get(name, name) for name in _spaced(line.lower().lstrip("# ")).split()
            ]
            if set(among) <= set(names):
                return names
        return []

    def columns(self, names: list[str], wanted: Sequence[str]) -> Rows:
        """The `wanted` ones alone. The others need not be numbers."""
        rows = Rows(self.rows.text, 0, " ".join(wanted))
        places = [names.index(name) for name in wanted]
        for number, cells in zip(self.rows.numbers, self.rows.cells(), strict=True):
            if len(cells) != len(names):
                message = f"found {len(cells)} values under {len(names)} columns. Correct the row."
                raise rows.text.error(number, message)
            rows.add(number, " ".join(cells[place] for place in places))
        return rows


def _is_header(tokens: list[str], least: int) -> bool:
    """A line that begins as a pose does, or is mostly numbers, is one. Its damage is reported."""
    if not tokens:
        return True
    if _NUMBER.fullmatch(tokens[0]) or (len(tokens) >= least and _NUMBER.match(tokens[0], 0, 2)):
        return False
    numbers = sum(bool(_NUMBER.fullmatch(token)) for token in tokens)
    return numbers <= max(min(2, least - 1), len(tokens) // 2)


def _spaced(line: str) -> str:
    """The line with spaces between its values, and decimal points."""
    line = line.replace('"', "").strip()
    # Where something else separates the values, a comma between two digits is a decimal mark.
    if "," in line and (";" in line or re.search(r"\d\s+[-+\d]", line)):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return line.replace(",", " ").replace(";", " ").strip()
