"""Notice that a solve has met a kink, and smooth it. Start at `smoothing.py`."""
