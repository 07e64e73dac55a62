# @package _global_
# The paper's network without any of our changes to the solver, beside CORD as published.
methods: [gps_se3_faithful, cord_paper]
reports: [cost, gap]
