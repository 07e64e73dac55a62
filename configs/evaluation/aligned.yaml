# @package _global_
# The paper's cost table from the coarse alignment.
starts: [align]
reports: [cost, gap]
