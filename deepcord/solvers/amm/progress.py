"""What each robot remembers of its share of the cost, to decide on restarts without a master."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# The defaults of the authors' program.
SLOW_RATE, FAST_RATE = 5e-4, 2.5e-2
STALL_LIMIT, RISE_LIMIT = 10, 25
OSCILLATION_WINDOW, OSCILLATION_LIMIT = 15, 12


@dataclass(frozen=True, eq=False)
class Progress:
    """Each attribute has one row for each robot.

    Attributes:
        share: the robot's part of the cost. In lockstep, a team's shares sum to its cost.
        slow: a long average of the share, which no step may exceed.
        fast: a short average, never below the share.
        stalls: goes up by 1 in a round above `fast`, and down by 2 in any other.
        rises: for how many rounds in a row the share has risen.
        rose: [R, window + 1] whether it rose, in each of the latest rounds.
    """

    share: Tensor
    slow: Tensor
    fast: Tensor
    stalls: Tensor
    rises: Tensor
    rose: Tensor

    @classmethod
    def starting_at(cls, share: Tensor) -> "Progress":
        zeros = torch.zeros_like(share, dtype=torch.long)
        rose = torch.zeros(len(share), OSCILLATION_WINDOW + 1, dtype=torch.bool)
        return cls(share, share, share, zeros, zeros, rose)

    def after(self, share: Tensor) -> "Progress":
        rose = share > self.share
        return Progress(
            share=share,
            slow=self.slow.lerp(share, SLOW_RATE),
            fast=self.fast.lerp(share, FAST_RATE).maximum(share),
            stalls=torch.where(share > self.fast, self.stalls + 1, (self.stalls - 2).clamp(min=0)),
            rises=(self.rises + 1) * rose,
            rose=torch.cat([self.rose[:, 1:], rose[:, None]], 1),
        )

    @property
    def oscillating(self) -> Tensor:
        return (self.rose[:, 1:] != self.rose[:, :-1]).sum(1) >= OSCILLATION_LIMIT

    def restarts(self, bound: Tensor) -> tuple[Tensor, Tensor]:
        """Who restarts hard and who softly, if the step would bound the share by `bound`."""
        stalled = (bound > self.fast) & (self.stalls >= STALL_LIMIT)
        climbing = (bound > self.share) & (self.rises > RISE_LIMIT)
        return bound > self.slow, stalled | climbing

    def restarted(self, robots: Tensor) -> "Progress":
        stalls = torch.where(robots, self.stalls // 3, self.stalls)
        return replace(self, stalls=stalls, rises=self.rises * ~robots)
