_target_: deepcord.policy.adaptive.AdaptivePolicy
width: 48
reads_cycle: false
