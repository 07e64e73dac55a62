# @package _global_
# The paper's cost table from the chordal start.
reports: [cost, gap, rounds, bytes, trajectory]
