"""Whole teams on a virtual clock, under faults that a seed decides."""

import numpy as np

from deepcord.replay import Radio


class Weather:
    """Kills, cuts and full disks that begin within `ticks`, and a radio that spares no packet.

    Each spell has its first and last tick, and two robots. A kill or a full disk hits the first.
    """

    def __init__(self, seed, random, robots, ticks, longest):
        self._random, self._robots, self._ticks, self._longest = random, robots, ticks, longest
        self.kills, self.cuts, self.full_disks = (self.spells(most) for most in (3, 4, 2))
        loss, delay = random.choice([0, 0.1, 0.3]), int(random.integers(5))
        self.radio, self.tick = Radio(loss=loss, delay=delay, repeats=0.05, seed=seed), 0
        self._chance = self.radio.chance()

    def spells(self, most):
        random = self._random
        firsts = random.integers(self._ticks, size=random.integers(most + 1))
        lasts = firsts + np.exp(random.uniform(0, np.log(self._longest), len(firsts))).astype(int)
        pairs = (random.permutation(self._robots)[:2].tolist() for _ in firsts)
        return list(zip(firsts, lasts, pairs, strict=True))

    def during(self, spells):
        return [pair for first, last, pair in spells if first <= self.tick < last]

    def victims(self, spells):
        return {robot for robot, _ in self.during(spells)}

    @property
    def calm_from(self):
        return self._ticks + self._longest

    def fate(self, sender, receiver, packet):
        cut = any({sender, receiver} == set(pair) for pair in self.during(self.cuts))
        return [] if cut else self._chance(sender, receiver, packet)

    def damaged(self, packet):
        return packet[:-1] if self._random.random() < 0.02 else packet
