"""Whole programs. Run one with `python -m examples.NAME`."""
