"""Count what a reader cannot use."""

from collections import Counter

_KINDS_LISTED = 12
_LONGEST_NAME = 60


def tally(kinds: Counter[str]) -> str:
    """Such as '62 VERTEX_XY, 3 BR'. Names come from a file, so they are cut and made printable."""
    listed = kinds.most_common(_KINDS_LISTED)
    rest = kinds.total() - sum(count for _, count in listed)
    counts = [f"{count} {repr(kind[:_LONGEST_NAME])[1:-1]}" for kind, count in listed]
    return ", ".join([*counts, f"{rest} others"] if rest else counts)
