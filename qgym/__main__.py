"""`python -m qgym` is the `qgym` command."""

import sys

from qgym.cli import main

if __name__ == "__main__":
    sys.exit(main())
