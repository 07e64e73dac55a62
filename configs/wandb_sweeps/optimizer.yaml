name: optimizer
project: deepcord
program: scripts/train.py
command: ["${env}", "${interpreter}", "${program}", sweep=agent, "${args_no_hyphens}"]
method: bayes
metric: {name: val/gap, goal: minimize}
run_cap: 24
parameters:
  model.optimizer.lr: {distribution: log_uniform_values, min: 0.00001, max: 0.01}
  trainer.gradient_clip_val: {values: [0.02, 0.2, 2.0]}
  policy.width: {values: [16, 32, 64]}
  policy.detach_attributes: {values: [true, false]}
