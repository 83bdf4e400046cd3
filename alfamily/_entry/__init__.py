"""The entry points: check the input, and call down."""
