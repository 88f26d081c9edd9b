"""`python -m icefall_ts`, which is also the form that torchrun starts."""

import sys

from icefall_ts.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
