# @package _global_
# What --robust rejects: on labelled logs, on generated graphs with false closures, and on the suite.
outliers:
  parts: [labelled, spoiled, clean]
  shares: [0.1, 0.5]
  regime: synchronous
  tolerance: 1e-4
seeds: 3
