# @package _global_
# Live robots on recorded and generated missions, beside the alone, gossip and central baselines.
live:
  parts: [logs, teams, length]  # and efforts, finished and collecting
  cases: [clean, outliers, clean_no_priors, outliers_no_priors]
  reach: 30
  reaches: {proradio: 150}  # for the logs with this word in their name
  team_sizes: [4, 16, 48]
  poses: 200  # of each robot in a generated mission
  longer: 10
  sample: 2  # robots whose time and memory are measured
  efforts: [0.003, 0.01, 0.03, 0.1]
  also: {manhattan/manhattan.g2o: 3}  # finished graphs beyond the suite, also driven, and their robots
