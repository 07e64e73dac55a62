"""Experiments that compare solvers.

    suite, methods -> plan -> runner (through cache) -> results -> reports -> output

`experiment.evaluate` joins these. `metrics`, `profiles` and `schedules` are pure functions of
arrays, for use anywhere.
"""
