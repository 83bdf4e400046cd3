"""Traced programs: one walker, and a table of rules for each use of it."""
