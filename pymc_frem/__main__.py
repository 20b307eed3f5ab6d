"""The entry point of `python -m pymc_frem`."""

import sys

from pymc_frem.cli import main

sys.exit(main())
