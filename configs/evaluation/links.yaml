# @package _global_
# The default policy on six kinds of link, beside the gains that were tuned for each.
methods: [deepcord, tuned_synchronous, tuned_drop_1, tuned_delay_2, tuned_delay_10, tuned_severe]
regimes: [synchronous, drop_1, delay_2, delay_10, severe, steady_5]
rounds: 3000
stop_gap: 1.0e-6
reports: [links]

regime:
  delay_2: {delay: 2, drop: 0.05}
  steady_5: {delay: 5, least_delay: 5, drop: 0.05}
  delay_10: ${.lossy}  # A method that names "lossy" would run on all five.

method:
  tuned_synchronous:
    name: deepcord
    regimes: [synchronous]
    policy: {_target_: deepcord.policy.fixed_gains.tuned_gains, delay: 0, drop: 0.0}
  tuned_drop_1:
    name: deepcord
    regimes: [drop_1]
    policy: {_target_: deepcord.policy.fixed_gains.tuned_gains, delay: 0, drop: 0.01}
  tuned_delay_2:
    name: deepcord
    regimes: [delay_2, steady_5]
    policy: {_target_: deepcord.policy.fixed_gains.tuned_gains, delay: 2, drop: 0.05}
  tuned_delay_10:
    name: deepcord
    regimes: [delay_10]
    policy: {_target_: deepcord.policy.fixed_gains.tuned_gains, delay: 10, drop: 0.1}
  tuned_severe:
    name: deepcord
    regimes: [severe]
    policy: {_target_: deepcord.policy.fixed_gains.tuned_gains, delay: 30, drop: 0.5}
