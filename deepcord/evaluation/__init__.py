"""Experiments that compare solvers."""
