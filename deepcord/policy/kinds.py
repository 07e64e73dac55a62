"""The names by which files refer to classes of policies. No name makes a module be imported.

A kind is the name of an entry point in the group `GROUP`. A class that has none goes by its module
and name, and is found only where the program has defined it.
"""

from collections.abc import Iterator
from importlib.metadata import EntryPoint, entry_points

from deepcord.policy.base import DEFINED, Policy, full_name

GROUP = "deepcord.policies"
# Loaded on demand, so that nobody waits for the libraries of a kind that they do not use.
_OWN = {
    "gps": "deepcord.policy.gps:GpsPolicy",
    "compact": "deepcord.policy.compact:CompactPolicy",
    "adaptive": "deepcord.policy.adaptive:AdaptivePolicy",
}


def kind_of(policy_class: type[Policy]) -> str:
    namesakes = (entry for entry in _declared() if entry.attr == policy_class.__name__)
    declared = (entry.name for entry in namesakes if entry.load() is policy_class)
    return next(declared, full_name(policy_class))


def class_of(kind: str) -> type[Policy] | None:
    for entry in _declared():
        # The entry point may have been declared after the file was written.
        if kind == entry.name or (
            kind.endswith(f".{entry.attr}") and kind == full_name(entry.load())
        ):
            return entry.load()
    return DEFINED.get(kind)


def _declared() -> Iterator[EntryPoint]:
    yield from (EntryPoint(name, target, GROUP) for name, target in _OWN.items())
    yield from entry_points(group=GROUP)
