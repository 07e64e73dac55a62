"""Compare solvers. The same as `deepcord-eval`."""

from deepcord.cli.evaluate import main

if __name__ == "__main__":
    main()
