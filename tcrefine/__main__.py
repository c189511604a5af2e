"""`python -m tcrefine`."""

import sys

from tcrefine.cli import main

sys.exit(main())
