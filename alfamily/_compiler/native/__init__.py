"""Compile a small program to machine code, number by number. Start at `function.py`."""
