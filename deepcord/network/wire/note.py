"""The shape of every message that a layer sends beside its boundary poses."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import ClassVar, Self

from deepcord.network.wire.boundary import Boundary
from deepcord.network.wire.fields import Layout, Reader, Writer, require

_BOUNDARY_KIND = 0
_KINDS: dict[int, type["Note"]] = {}


class Note(ABC):
    """A layer says a note once, and the link gets it across unless a newer one takes its place.

    Notes may arrive in any order. A subclass picks a free number: `class Hello(Note, kind=20)`.
    """

    kind: ClassVar[int]

    def __init_subclass__(cls, kind: int) -> None:
        if kind == _BOUNDARY_KIND or _KINDS.setdefault(kind, cls) is not cls:
            raise TypeError(f"the kind {kind} of {cls.__name__} is taken.")
        cls.kind = kind

    @property
    def topic(self) -> Hashable:
        """A note replaces the one before it on the same topic."""
        return self.kind

    @abstractmethod
    def write(self, writer: Writer) -> None:
        """Write every field, without loss."""

    @classmethod
    @abstractmethod
    def read(cls, reader: Reader) -> Self:
        """Raises `PacketError` unless every field is one that the solver can take."""


def write_note(writer: Writer, note: Note | Boundary) -> None:
    writer.counts(note.kind if isinstance(note, Note) else _BOUNDARY_KIND)
    note.write(writer)


def read_note(reader: Reader, kind: int) -> Note:
    require(kind in _KINDS)
    return _KINDS[kind].read(reader)


def encode(message: Note | Boundary) -> bytes:
    writer = Writer()
    write_note(writer, message)
    return bytes(writer.data)


def decode(data: bytes, layout: Layout, stamp: int) -> Note | Boundary:
    """The message in a parcel that was completed by a packet of round `stamp`."""
    reader = Reader(data, layout, stamp)
    kind = reader.count()
    message = Boundary.read(reader) if kind == _BOUNDARY_KIND else read_note(reader, kind)
    require(reader.exhausted)
    return message
