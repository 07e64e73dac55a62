"""Compiled CPU versions of the costs.

The chordal and geodesic ones each have
`costs(poses, edges, measurements, weights, costs)` and
`linearize(poses, edges, measurements, weights, rows, slots, costs, gradient, blocks)`, which adds
into a zeroed gradient and blocks. They check no index: `costs.evaluate` does that first.
"""
