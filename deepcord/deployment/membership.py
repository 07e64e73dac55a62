"""Who of the team is missing, and for how long the rest have had nothing left to do."""

from collections.abc import Iterable

from deepcord.deployment.settings import Settings
from deepcord.deployment.transceiver import Transceiver
from deepcord.network.messages import Answer
from deepcord.network.wire import Flag
from deepcord.solvers.team.member import Member

# How long a verdict that a neighbour has may take at least, if the patience is no shorter.
_VERDICT_SECONDS, _VERDICT_STEPS = 3.0, 5


class Membership:
    """Tracks absent robots and idle rounds, from the leader's answers and the robot's links.

    Attributes:
        settled: when the robots that are present were judged to be done without the others.
    """

    def __init__(self, teammates: frozenset[int], radio: Transceiver, settings: Settings) -> None:
        self._teammates, self._radio, self._settings = teammates, radio, settings
        self._missing: frozenset[int] = frozenset()
        self._answer: Answer | None = None
        self._answered = self._answer_seconds = 0.0
        self.reopen()

    def reopen(self) -> None:
        """The team solves again."""
        self.settled: float | None = None
        self._passed_over: tuple[float, int] | None = None

    def missing(self, running: bool) -> list[int]:
        """Those that were missed in a round, and while `running` those that are away just now."""
        links = self._radio.links if running else ()
        away = [peer for peer in links if self._radio.away(peer) and not self._is_content(peer)]
        return sorted(self._missing.union(away))

    def miss(self, robots: Iterable[int]) -> None:
        self._missing |= frozenset(robots)

    def miss_nobody(self) -> None:
        self._missing = frozenset()

    def take(self, member: Member | None, now: float) -> None:
        """Call it after each round."""
        radio = self._radio
        missing = {peer for peer in radio.links if radio.silent(peer)}
        # With a fixed number of rounds, quick robots leave early and are not missed.
        if member is not None and self._settings.rounds is None:
            topology = member.router.topology
            missing |= self._missing if topology is None else self._teammates - topology.members
        missing -= {peer for peer in radio.links if self._is_content(peer)}
        answer = None if member is None else member.verdict
        is_new = answer is not self._answer
        if is_new:
            self._answer_seconds = now - self._answered if self._answer else 0.0
            self._answer, self._answered = answer, now
        lacks_some = missing or self._someone_gave_up()
        if answer is None or answer.complete or not lacks_some or self._missing - missing:
            self.settled = None
        elif is_new and answer.settled and self.settled is None:
            self.settled = now
        self._missing = frozenset(missing)

    def has_waited_enough(self, now: float) -> bool:
        """Whether to give up on the missing robots."""
        if self.settled is None:
            return False
        limit = self._settings.absence + self._radio.attendance.extension
        return now - self.settled >= limit or self._someone_gave_up()

    @property
    def verdict_timeout(self) -> float:
        return self._settings.timeout + self._radio.attendance.extension

    def has_missed_the_verdict(self, now: float, steps: int) -> bool:
        """Whether a neighbour has long held one, by the clock and by the robot's own `steps`."""
        if not any(link.spread for link in self._radio.links.values()):
            self._passed_over = None
            return False
        since, steps_then = self._passed_over = self._passed_over or (now, steps)
        least = min(self._settings.patience, _VERDICT_SECONDS)
        grace = max(least, min(2 * self._answer_seconds, self.verdict_timeout / 2))
        return now - since > grace and steps - steps_then >= _VERDICT_STEPS

    def _is_content(self, peer: int) -> bool:
        return bool(self._radio.links[peer].ending & (Flag.FINISHED | Flag.GAVE_UP))

    def _someone_gave_up(self) -> bool:
        return any(Flag.GAVE_UP in link.ending for link in self._radio.links.values())
