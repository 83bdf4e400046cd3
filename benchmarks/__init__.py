"""Comparisons with peers, too long for the tests. `make help` lists them."""
