"""`python -m bulkq`."""

import sys

from bulkq.cli import main

sys.exit(main())
