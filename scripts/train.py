"""Train a policy. The same as `deepcord-train`."""

from deepcord.cli.train import main

if __name__ == "__main__":
    main()
