"""A source for test_ddp.py, whose processes import it by name."""

import math
import os
from dataclasses import replace

from deepcord.datamodules.synthetic import Topologies


class LostOnSecondRank(Topologies):
    def graph(self, request, random):
        graph = super().graph(request, random)
        lost = os.environ.get("LOCAL_RANK") == "1" and not request.validation
        return replace(graph, poses=graph.poses * math.nan) if lost else graph
