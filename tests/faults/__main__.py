"""PYTHONPATH=tests python -m faults robots 0 500    # or agents. It lists the seeds that fail."""

import sys

from faults import agents, robots

check = {"robots": robots.check, "agents": agents.check}[sys.argv[1]]
seeds, broken = range(*map(int, sys.argv[2:])), 0
for seed in seeds:
    try:
        check(seed)
    except AssertionError as error:
        broken += 1
        print(f"seed {seed}: {str(error)[:600]}", flush=True)
print(f"{broken} of {len(seeds)} seeds broke the rule.")
sys.exit(broken > 0)
