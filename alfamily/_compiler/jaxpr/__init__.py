"""Read, compare and differentiate traced programs. Start at `walk.py`."""
