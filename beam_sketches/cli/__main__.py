"""`python -m beam_sketches.cli`."""

import sys

from beam_sketches.cli import main

sys.exit(main())
