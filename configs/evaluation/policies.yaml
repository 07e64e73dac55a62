# @package _global_
# Fixed schedules against learned ones. Add a run of your own as docs/evaluation.md shows.
methods: [cord, gps_se3, deepcord_1, trained, cord_2, deepcord]
reports: [gap, rounds]
