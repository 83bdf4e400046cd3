"""The renderer for this process's CPU. Start at `renderer.py`."""
