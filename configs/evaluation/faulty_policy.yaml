# @package _global_
# Policies that return nonsense, which the solver has to survive.
methods: [nan, huge_step, tiny_step]
method:
  nan:
    name: deepcord
    policy: {_target_: deepcord.policy.Schedule, mass: .nan, step: .nan}
  huge_step:
    name: deepcord
    policy: {_target_: deepcord.policy.Schedule, mass: 1e-6, step: 1e3}
  tiny_step:
    name: deepcord
    policy: {_target_: deepcord.policy.Schedule, mass: 1e6, step: 1e-6}
seeds: 3
reports: [gap]
