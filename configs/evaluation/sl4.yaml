# @package _global_
# The paper's projective alignment, on simulated stand-ins for its graphs.
suite: submaps
methods: [deepcord, deepcord_1, cord_2, cord, cord_paper, dj]
regimes: [lossy]
reports: [cost, gap, map, trajectory]
