"""Comparisons with peers, too long for the tests. `make help` lists them."""

import os

os.environ.setdefault("ALFAMILY_CACHE_DIR", "")  # a first call is timed with no cache on disk
