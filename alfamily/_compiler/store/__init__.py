"""Compiled programs on disk, for later processes. Start at `programs.py`."""
