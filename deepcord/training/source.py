"""What a source of training graphs is asked for, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deepcord.graph import FactorGraph
from deepcord.groups import Group

# A level of `logging`, and the message.
Notice = tuple[int, str]


@dataclass(frozen=True)
class Request:
    """The graph that a source is asked for."""

    group: Group
    poses: int
    robots: int
    validation: bool


@dataclass(kw_only=True, eq=False)
class Source(ABC):
    """One kind of graph.

    Attributes:
        weight: its share of the mixture, relative to the other sources of the batch's group.
        groups: the names of the groups that it is drawn for. By default, all.
        poses, robots: [least, greatest], in place of the mixture's ranges.
    """

    weight: float = 1.0
    groups: Sequence[str] | None = None
    poses: Sequence[int] | None = None
    robots: Sequence[int] | None = None

    @abstractmethod
    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        """A graph of the requested split, decided by `random` alone."""

    def serves(self, group: Group) -> bool:
        return self.groups is None or group.name in self.groups

    def lacks(self, group: Group) -> str | None:
        """The data that it would need to serve `group` and does not have, if any."""
        return None

    def has_covariances(self, request: Request) -> bool:
        """Whether any graph of the request's group is under the full model. One is tried."""
        return self.graph(request, np.random.default_rng(0)).model == "full"

    def notices(self, groups: Sequence[str]) -> Iterator[Notice]:
        """How it splits its files when it serves these groups, and which it leaves out."""
        return iter(())
