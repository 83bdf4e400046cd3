"""One solve of any method, as a state machine. Start at `phases.py`."""
