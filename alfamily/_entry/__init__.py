"""The entry points, which check the input and build a `Solver`. Start at `solver.py`."""
