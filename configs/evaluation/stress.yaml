# @package _global_
# Poor starts on poor links, where no run should diverge.
methods: [deepcord, deepcord_1, cord_2, cord, dj]
regimes: [synchronous, severe]
starts: [align]
perturbations: [0.0, 0.1, 0.3]
seeds: 3
reports: [gap, robustness]
