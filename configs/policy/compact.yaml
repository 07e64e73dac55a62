_target_: deepcord.policy.compact.CompactPolicy
width: 32
