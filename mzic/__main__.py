"""`python -m mzic`."""

import sys

from mzic.cli import main

if __name__ == "__main__":
    sys.exit(main())
