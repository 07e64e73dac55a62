# @package _global_
# The paper's performance profiles, and the gap far beyond the horizon of training.
rounds: 500
reports: [profile, gap, rounds, bytes]
