"""Where a derivative can be nonzero, read off its trace. Start at `flow.py`."""
