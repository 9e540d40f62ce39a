"""`python -m jaxda` is the command `jaxda`."""

import sys

from jaxda.cli import main

if __name__ == "__main__":
    sys.exit(main())
