"""The derivative of an answer."""
