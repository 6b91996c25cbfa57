"""`python -m torchtv` is the `torchtv` command."""

import sys

from torchtv.cli import main

if __name__ == "__main__":
    sys.exit(main())
