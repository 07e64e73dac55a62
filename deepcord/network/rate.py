"""Finds the rate of a link from how much later and later its packets arrive."""

import math
from collections import OrderedDict, deque
from itertools import pairwise
from typing import NamedTuple

# A shorter wait may be a burst, or a receiver that was busy.
_QUEUE_SECONDS = 0.25
# A longer one is a queue however much the delay jitters.
_SURE_QUEUE_SECONDS = 1.5
_JITTER_HALF_LIFE_SECONDS = 10.0
# So many reports in a row must show a queue.
_REPORTS = 4
# Fewer bytes say too little of the rate.
_LEAST_BYTES = 1000
# The share of the measured rate at which sending resumes.
_BACKOFF = 0.9
# The rate doubles in this time, and then ever faster, until a queue shows again. At first it hardly
# rises, as in TCP's CUBIC: each overshoot makes a queue, and every round then waits in that.
_PROBE_SECONDS = 17.0
# A link that takes this multiple of its measured rate has changed, and is no longer limited.
_MOST_GAIN = 16.0
# Of a longer backlog, the radio has probably dropped the rest.
_MOST_PAUSE_SECONDS = 2.0
# In seconds a second. The two clocks drift apart by less.
_DRIFT = 1e-3
# As in TCP's slow start, so much may be under way, and more as packets arrive promptly.
_FIRST_WINDOW_BYTES = 4000
_MOST_UNREPORTED_PACKETS = 4096
_STAMP_SECONDS = 1e-3
_STAMP_MODULUS = 2**16 - 1
_PERIOD_SECONDS = _STAMP_SECONDS * _STAMP_MODULUS

NO_STAMP = 0


def arrival_stamp(now: float, last_looked: float) -> int:
    """Two bytes for the sender, on a packet that came since the receiver `last_looked`."""
    if now - last_looked > _QUEUE_SECONDS:
        return NO_STAMP
    return 1 + round(now / _STAMP_SECONDS) % _STAMP_MODULUS


class _Report(NamedTuple):
    """A packet's `delay`, and the bytes and the times of sending since the report before."""

    delay: float
    size: int
    first_sent: float
    sent: float


class RateEstimator:
    """The sender's side of one link. The receiver reports its newest packet's `arrival_stamp`.

    A link is unlimited until a queue shows: packets take longer than the quickest did. The link
    is then busy all the time, so the bytes that it delivers in a second are its rate. Loss,
    jitter and a constant delay are no sign of a queue. Only differences of delays count, so the
    two clocks need not agree, and it does not matter how long a report takes.

    Attributes:
        rate: the bytes to send in a second, or None for no limit.
        resume: the time until which to send nothing, so that the queue drains.
    """

    def __init__(self) -> None:
        self.rate: float | None = None
        self.resume = self._cut = -math.inf
        self._measured = math.inf
        self._unreported: OrderedDict[int, tuple[int, float]] = OrderedDict()
        self._reports: deque[_Report] = deque(maxlen=_REPORTS)
        # The jitter is the largest recent fall in delay from one report to the next.
        self._least_delay, self._jitter = math.inf, 0.0
        self._window, self._under_way = _FIRST_WINDOW_BYTES, 0
        self._reported, self._reorders = 0, False

    @property
    def allowance(self) -> float:
        """How many more bytes may be under way. A link of known rate has no such limit."""
        return self._window - self._under_way if self.rate is None else math.inf

    def sent(self, sequence: int, size: int, now: float) -> None:
        """Call it as a packet leaves. Sequence numbers count up from 1."""
        self._unreported[sequence] = size, now
        self._under_way += size
        if len(self._unreported) > _MOST_UNREPORTED_PACKETS:
            self._under_way -= self._unreported.popitem(last=False)[1][0]

    def arrived(self, sequence: int, stamp: int, now: float) -> None:
        """Take the receiver's report. Reports may be lost, late or repeated."""
        self._reorders |= sequence < self._reported
        if sequence not in self._unreported:
            return
        report, self._reported = self._report(sequence, stamp), sequence
        self._under_way -= report.size
        if stamp == NO_STAMP or report.delay - self._least_delay <= _QUEUE_SECONDS:
            self._window += report.size
        if stamp == NO_STAMP or report.sent <= self._cut:
            return
        if self._reports:
            before = self._reports[-1]
            elapsed, fall = report.sent - before.sent, before.delay - report.delay
            self._least_delay += _DRIFT * elapsed
            self._jitter = max(self._jitter * 0.5 ** (elapsed / _JITTER_HALF_LIFE_SECONDS), fall)
        self._least_delay = min(self._least_delay, report.delay)
        self._reports.append(report)
        if (measured := self._rate_of_queue()) is not None:
            unreported = sum(size for size, _ in self._unreported.values())
            drained = report.sent + report.delay - self._least_delay + unreported / measured
            self.resume = min(drained, now + _MOST_PAUSE_SECONDS)
            # The path itself may have grown longer, so its delay is learned afresh.
            self._measured, self._cut, self._least_delay = measured, now, math.inf
            self._reports.clear()
        self._probe(max(report.sent - max(self.resume, self._cut), 0))

    def _report(self, sequence: int, stamp: int) -> _Report:
        covered = []
        while sequence in self._unreported:
            covered.append(self._unreported.popitem(last=False)[1])
        sent = covered[-1][1]
        delay = stamp * _STAMP_SECONDS - sent
        if self._reports:
            before = self._reports[-1].delay
            delay = before + math.remainder(delay - before, _PERIOD_SECONDS)
        return _Report(delay, sum(size for size, _ in covered), covered[0][1], sent)

    def _rate_of_queue(self) -> float | None:
        """The rate at which the latest packets left a queue, if they all were in one."""
        wait = min(each.delay for each in self._reports) - self._least_delay
        # Where packets keep their order, a delay that falls is a queue that drains.
        harmless = min(max(_QUEUE_SECONDS, 2 * self._jitter * self._reorders), _SURE_QUEUE_SECONDS)
        if len(self._reports) < _REPORTS or wait <= harmless:
            return None
        size, busy = 0, 0.0
        for before, each in pairwise(self._reports):
            # The link may have been idle until the first of these packets reached it.
            began = max(before.sent + before.delay, each.first_sent + self._least_delay)
            size, busy = size + each.size, busy + each.sent + each.delay - began
        return size / busy if size >= _LEAST_BYTES and busy > 0 else None

    def _probe(self, seconds: float) -> None:
        doublings = (seconds / _PROBE_SECONDS) ** 4
        limited = doublings <= math.log2(_MOST_GAIN) and self._measured < math.inf
        self.rate = _BACKOFF * self._measured * 2**doublings if limited else None
