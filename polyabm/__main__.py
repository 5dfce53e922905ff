"""`python -m polyabm` is the command `polyabm`."""

import sys

from polyabm.cli import main

if __name__ == "__main__":
    sys.exit(main())
