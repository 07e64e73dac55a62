# @package _global_
# Dense maps from real depth with simulated distortions, a real monocular graph, and the stand-in
# for VGGT-SLAM's pose graph beside GTSAM.
dense:
  parts: [maps, monocular, pose_graph]
  submaps: 32
  false_loops: 2
seeds: 5
