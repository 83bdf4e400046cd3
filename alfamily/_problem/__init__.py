"""Flat vectors, bounds and scales."""
