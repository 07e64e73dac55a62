# @package _global_
# The paper's time per round.
methods: [deepcord, deepcord_1, cord_2, cord, cord_paper, dj]
regimes: [lossy]
seeds: 1
reports: [time]
