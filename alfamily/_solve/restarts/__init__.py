"""Whether to make another attempt, and from where. Start at `rules.py`."""
