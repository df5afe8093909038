"""Example pipelines. Run one from the repository's root, as in `python -m pipelines.flights`."""

import logging

# Beam logs this as it is imported without its Google Cloud extra, which no example needs.
logging.root.addFilter(lambda record: not str(record.msg).startswith("apitools not found"))
