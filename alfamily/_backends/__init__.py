"""Run a solve: on the host, as one compiled kernel, or in lanes."""
