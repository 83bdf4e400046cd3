"""Entry points: check the input, call down, wrap the result."""
