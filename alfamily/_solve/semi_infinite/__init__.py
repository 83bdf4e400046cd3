"""Semi-infinite constraints, by an exchange method. Start at `nodes.py`."""
