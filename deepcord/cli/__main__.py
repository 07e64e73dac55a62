"""`python -m deepcord.cli`, for where the `deepcord` script is not on the path."""

import sys

from deepcord.cli import main

if __name__ == "__main__":
    sys.exit(main())
