import sys

from pymc_frem.cli import main

sys.exit(main())
