"""The estimator finds the rate of a thin link, and leaves every other link alone."""

import heapq

import numpy as np
import pytest

from deepcord.network.rate import RateEstimator, arrival_stamp
from deepcord.robot.records.throttle import UNLIMITED, Throttle

TICK, SIZE, OFFERED = 0.02, 1000, 50_000


def run(capacity, delay=lambda now: 0.0, *, drop=0.1, jitter=0.0, looks=1, seconds=90):
    """[ticks, 2] the allowed rate, and the seconds of queue, as a sender offers OFFERED a second.

    The receiver looks every `looks` ticks. Its clock is offset and drifts, and its stamps wrap.
    """
    estimator = RateEstimator()
    generator, flying, reports, trace = np.random.default_rng(0), [], [], []
    free = looked = newest = credit = 0
    for sequence in range(1, round(seconds / TICK)):
        now = sequence * TICK
        credit += TICK * min(estimator.rate or OFFERED, OFFERED) * (now >= estimator.resume)
        if credit >= SIZE:
            credit -= SIZE
            estimator.sent(sequence, SIZE, now)
            if free - now < 2:
                free = max(free, now) + SIZE / capacity(now)
                if generator.random() >= drop:
                    arrival = free + delay(now) + jitter * generator.random()
                    heapq.heappush(flying, (arrival, sequence))
        if sequence % looks == 0:
            clock, before = 1000 + 1.0001 * now, newest
            while flying and flying[0][0] <= now:
                newest = max(newest, heapq.heappop(flying)[1])
            if newest > before and generator.random() >= drop:
                heapq.heappush(reports, (now + delay(now), newest, arrival_stamp(clock, looked)))
            looked = clock
        while reports and reports[0][0] <= now:
            estimator.arrived(*heapq.heappop(reports)[1:], now)
        trace.append((estimator.rate or np.inf, max(free - now, 0)))
    return np.array(trace)


@pytest.mark.parametrize(
    ("capacity", "delay"), [(3000, 0), (10_000, 0), (10_000, 1), (30_000, 0.1)]
)
def test_a_thin_link_is_kept_busy_with_a_short_queue(capacity, delay):
    rates, queues = run(lambda now: capacity, lambda now: delay)[500:].T
    assert np.median(rates) == pytest.approx(capacity, rel=0.25)
    assert queues.mean() < 0.2 + SIZE / capacity and queues.max() < 2


@pytest.mark.parametrize(
    "link",
    [{}, {"drop": 0.5}, {"delay": lambda now: 3.0}, {"jitter": 0.4}, {"looks": 10}, {"looks": 50}],
)
def test_loss_delay_jitter_and_a_slow_receiver_set_no_limit(link):
    assert np.isinf(run(lambda now: 1e6, **link)[:, 0]).all()


def test_more_may_be_under_way_only_as_packets_arrive_promptly():
    def burst_after(second_delay):
        estimator = RateEstimator()
        for sequence, delay in enumerate((0.0, second_delay), 1):
            estimator.sent(sequence, SIZE, 0.0)
            estimator.arrived(sequence, arrival_stamp(delay, delay), 1.0)
        for count in range(100):
            if estimator.allowance < 0:
                return count
            estimator.sent(3 + count, SIZE, 1.0)

    assert (burst_after(0.1), burst_after(0.5)) == (7, 6)


@pytest.mark.parametrize("first_burst", [3500, 4500])
def test_a_sender_that_waits_for_a_report_asks_again(first_burst):
    """The first probe is lost, and a short packet fills what was left of the window."""
    throttle = Throttle(UNLIMITED, 1400)
    throttle.advance(0.0, [7])
    throttle.spend(first_burst)
    assert throttle.probe(waiting=False) == 1
    throttle.spend(600)
    throttle.advance(0.25, [7])
    assert not throttle.is_open and throttle.probe(waiting=True) == 2
    throttle.answered(7, 2, arrival_stamp(0.3, 0.25))
    assert throttle.is_open


def test_the_rate_follows_a_link_down_and_up():
    rates = run(lambda now: 5000 if 20 < now < 50 else 1e6)[:, 0]
    assert np.isinf(rates[:1000]).all() and np.isinf(rates[-500:]).all()
    assert np.median(rates[1250:2500]) == pytest.approx(5000, rel=0.25)


def test_a_path_that_grows_longer_is_limited_only_for_a_while():
    rates = run(lambda now: 1e6, lambda now: 1.0 * (now > 10))[:, 0]
    assert np.minimum(rates, OFFERED).mean() > 0.9 * OFFERED and np.isinf(rates[2500:]).all()
