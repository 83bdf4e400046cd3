"""Run a traced program in NumPy, with no compilation. Start at `translation.py`."""
