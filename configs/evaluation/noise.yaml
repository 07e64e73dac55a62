# @package _global_
# Estimated noise beside trusted: on logs with their own and with made-up covariances, on live
# robots, and on generated graphs whose deviations are stated wrongly. Then the noise network.
noise:
  parts: [logs, live, generated, learned]
  regime: synchronous
  made_up: 0.1  # the deviation on every axis
  missions: [SE2, SE3]  # their groups
  poses: 4000  # of four robots together
  grids: [Sim3, SL4]
  grid_poses: 1000
  spread: 100  # the most that a stated deviation is off by
  reach: 30
  reaches: {proradio: 150}  # for the logs with this word in their name
seeds: 10
