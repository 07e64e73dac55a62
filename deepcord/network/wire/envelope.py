"""What every packet travels in: the version, the team's tag, and a checksum or a cipher.

Without a secret:  version (1) | tag (4) | payload | CRC-32 (4)
With one:          version (1) | tag (4) | session (8) | counter (5) | AES-SIV (16 more) of:
                       number of echoes (1) | echoes (9 each) | payload
"""

import secrets
import zlib
from dataclasses import dataclass
from itertools import islice

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from deepcord import choices
from deepcord.errors import InputError
from deepcord.network.wire.fields import Cursor, Fault, PacketError, require

VERSION = 3
MOST_BYTES = 2**26
LEAST_SECRET_BYTES = 16

_ENCRYPTED_VERSION = VERSION | 0x40
_PREFIX_BYTES = 5
_CHECKSUM_BYTES = 4
_SESSION_BYTES = 8
# Enough for 35 years of a thousand packets a second.
_COUNTER_BYTES = 5
_SIV_BYTES = 16
# AES-256-SIV takes two keys.
_KEY_BYTES = 64
_CLEAR_BYTES = _PREFIX_BYTES + _SESSION_BYTES + _COUNTER_BYTES
_ENCRYPTED_BYTES = _CLEAR_BYTES + _SIV_BYTES + 1
_ECHO_BYTES = _SESSION_BYTES + 1
_MOST_ECHOES = 255
# One counter serves all of a robot's links, so this is wider than one link's reordering.
_WINDOW_PACKETS = 2**13
# An echo goes this often unless it is confirmed, so that each link of a large team gets it.
_ECHO_PACKETS = 256
# Recordings can name any number of old sessions, and must not fill the memory.
_MOST_UNPROVEN_SESSIONS = 1024

PLAIN_OVERHEAD = _PREFIX_BYTES + _CHECKSUM_BYTES


class ReplayWindow:
    """Which of the latest `size` numbers have come. Any older one counts as having come."""

    def __init__(self, size: int) -> None:
        self._size = size
        # Bit k says that the number `newest - k` has come.
        self.newest = self._seen = 0

    def __contains__(self, number: int) -> bool:
        age = self.newest - number
        return age >= self._size or (age >= 0 and bool(self._seen >> age & 1))

    def add(self, number: int) -> None:
        if number > self.newest:
            self._seen = (self._seen << min(number - self.newest, self._size)) & ~(-1 << self._size)
            self.newest = number
        self._seen |= 1 << (self.newest - number)


@dataclass
class _Sender:
    """The counters that have come from a session, and the lowest that echoed the receiver's."""

    window: ReplayWindow
    fresh_from: int | None = None


class Envelope:
    """Seals all that one robot sends, to one teammate or to many, and opens all that it hears.

    With a secret, each envelope draws a random session and counts its packets. A counter is taken
    once. That leaves recordings from before the receiver's start, so a sender's payloads are
    withheld until one of its packets echoes the receiver's session: that one, and all after it,
    were sealed since. Hearing a new session makes a robot echo it and ask for an echo in return,
    so two robots trust each other after three packets. Echoes ride in packets that go anyway.

    AES-SIV needs no unique nonce, so all robots share one key, across restarts and forks too.

    Args:
        tag: four bytes that are equal for robots that can work together.
        secret: the team's, of 16 bytes or more. None guards against accidents only.
        mtu: the largest packet. Echoes fill the room that a payload leaves.

    Attributes:
        overhead: a payload of up to `mtu - overhead` bytes gives a packet of up to `mtu`.
    """

    def __init__(self, tag: bytes, secret: bytes | None = None, mtu: int = choices.MTU) -> None:
        self._tag, self._mtu = tag, mtu
        self._cipher = None if secret is None else _cipher_of(secret, tag)
        self.overhead = PLAIN_OVERHEAD if secret is None else _ENCRYPTED_BYTES + _ECHO_BYTES
        self._session, self._counter = secrets.token_bytes(_SESSION_BYTES), 0
        self._proven: dict[bytes, _Sender] = {}
        self._unproven: dict[bytes, _Sender] = {}
        # The sessions to echo, next first, and how often each has gone since it was last due.
        self._owed: dict[bytes, int] = {}

    def seal(self, payload: bytes) -> bytes:
        """The packet. Seal it as it leaves, and anew for each repeat."""
        if self._cipher is None:
            content = bytes([VERSION]) + self._tag + payload
            return content + _checksum(content)
        self._counter += 1
        clear = bytes([_ENCRYPTED_VERSION]) + self._tag + self._session
        clear += self._counter.to_bytes(_COUNTER_BYTES, "little")
        echoes = self._echoes(self._mtu - _ENCRYPTED_BYTES - len(payload))
        return clear + self._cipher.encrypt(echoes + payload, [clear])

    def open(self, packet: bytes) -> bytes:
        """The payload, or `PacketError`, after which nothing has changed.

        It is empty for an authentic packet that may be a recording.
        """
        require(len(packet) <= MOST_BYTES, Fault.OVERSIZED)
        require(len(packet) >= PLAIN_OVERHEAD)
        version, encrypted = packet[0], packet[0] == _ENCRYPTED_VERSION
        if not encrypted:
            # Earlier versions have their checksum elsewhere.
            require(not 0 < version < VERSION, Fault.OTHER_VERSION)
            require(packet[-_CHECKSUM_BYTES:] == _checksum(packet[:-_CHECKSUM_BYTES]))
            require(version == VERSION, Fault.OTHER_VERSION)
        require(packet[1:_PREFIX_BYTES] == self._tag, Fault.OTHER_TEAM)
        require(encrypted == (self._cipher is not None), Fault.UNAUTHENTIC)
        if self._cipher is None:
            return packet[_PREFIX_BYTES:-_CHECKSUM_BYTES]
        require(len(packet) >= _ENCRYPTED_BYTES)
        clear = packet[:_CLEAR_BYTES]
        try:
            content = self._cipher.decrypt(packet[_CLEAR_BYTES:], [clear])
        except InvalidTag:
            raise PacketError(Fault.UNAUTHENTIC) from None
        session, counter = clear[_PREFIX_BYTES:-_COUNTER_BYTES], clear[-_COUNTER_BYTES:]
        return self._admit(session, int.from_bytes(counter, "little"), content)

    def _echoes(self, room: int) -> bytes:
        """Their number, and for each the session and whether an echo is wanted in return."""
        sessions = list(islice(self._owed, min(max(room // _ECHO_BYTES, 1), _MOST_ECHOES)))
        for session in sessions:
            if (sent := self._owed.pop(session) + 1) < _ECHO_PACKETS:
                self._owed[session] = sent
        echoes = (session + bytes([session not in self._proven]) for session in sessions)
        return bytes([len(sessions)]) + b"".join(echoes)

    def _admit(self, session: bytes, counter: int, content: bytes) -> bytes:
        require(session != self._session, Fault.REPLAYED)
        cursor = Cursor(content)
        asks = {cursor.take(_SESSION_BYTES): cursor.take(1)[0] for _ in range(cursor.take(1)[0])}
        sender = self._sender(session)
        require(counter not in sender.window, Fault.REPLAYED)
        sender.window.add(counter)
        if self._session in asks:
            self._proven[session] = self._unproven.pop(session, sender)
            sender.fresh_from = min(counter, sender.fresh_from or counter)
        if sender.fresh_from is None or asks.get(self._session):
            self._owed[session] = 0
        elif self._owed.get(session):
            del self._owed[session]
        fresh = sender.fresh_from is not None and counter >= sender.fresh_from
        return cursor.rest() if fresh else b""

    def _sender(self, session: bytes) -> _Sender:
        """A proven one is never forgotten, since its packets could then be played again."""
        if sender := self._proven.get(session) or self._unproven.get(session):
            return sender
        if len(self._unproven) >= _MOST_UNPROVEN_SESSIONS:
            oldest = next(iter(self._unproven))
            del self._unproven[oldest]
            self._owed.pop(oldest, None)
        return self._unproven.setdefault(session, _Sender(ReplayWindow(_WINDOW_PACKETS)))


def check_secret(secret: object) -> None:
    """Raise an `InputError`, which never shows the secret, unless it is usable."""
    remedy = "Use the bytes of a key file from: deepcord keygen team.key"
    if not isinstance(secret, bytes | bytearray):
        raise InputError(f"the secret must be bytes, and not {type(secret).__name__}. {remedy}")
    if len(secret) < LEAST_SECRET_BYTES:
        raise InputError(
            f"the secret has {len(secret)} bytes, and needs {LEAST_SECRET_BYTES} or more. {remedy}"
        )


def _cipher_of(secret: bytes, tag: bytes) -> AESSIV:
    check_secret(secret)
    purpose = b"deepcord envelope" + bytes([_ENCRYPTED_VERSION]) + tag
    return AESSIV(HKDF(SHA256(), _KEY_BYTES, salt=None, info=purpose).derive(bytes(secret)))


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)
