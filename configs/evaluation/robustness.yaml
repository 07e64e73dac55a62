# @package _global_
# The paper's perturbed starts. It uses rim: pass graphs=rim if you have that.
methods: [deepcord, deepcord_1, cord, cord_paper]
regimes: [synchronous]
perturbations: [0.02, 0.04, 0.06, 0.08, 0.1]
reports: [robustness, gap]
