"""A loss that asks only how far the cost has fallen by the last round."""

from torch import Tensor

import deepcord


class FinalCost:
    def __call__(self, trace: deepcord.Trace) -> dict[str, Tensor]:
        costs = trace.team_costs
        return {"log_final_cost": (costs[-1] / costs[0]).log()}
