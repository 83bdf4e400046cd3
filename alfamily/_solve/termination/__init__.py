"""When an attempt ends, and the verdict on its point. Start at `kkt_test.py`."""
