# @package _global_
# A few minutes on two cores: the smaller graphs, and two seeds.
max_poses: 2500
seeds: 2
workers: 2
methods: [deepcord, trained, cord, cord_paper, amm, robo, dj]
reports: [cost, gap, rounds, profile]
