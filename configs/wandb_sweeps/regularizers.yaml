name: regularizers
project: deepcord
program: scripts/train.py
command: ["${env}", "${interpreter}", "${program}", sweep=agent, model/loss=paper,
  "${args_no_hyphens}"]
method: grid
metric: {name: val/gap, goal: minimize}
parameters:
  model.loss.monotonicity: {values: [0.0, 1.0]}
  model.loss.damping: {values: [0.0, 5.0]}
  seed: {values: [0, 1, 2]}
