name: regularizers
project: deepcord
program: scripts/train.py
command: ["${env}", "${interpreter}", "${program}", sweep=agent, "${args_no_hyphens}"]
method: grid
# The loss itself changes from trial to trial, so they are compared by its cost term.
metric: {name: val/cost, goal: minimize}
parameters:
  model.loss.monotonicity: {values: [0.0, 1.0]}
  model.loss.damping: {values: [0.0, 5.0]}
  seed: {values: [0, 1, 2]}
