"""Traced JAX programs, as NumPy calls, as machine code, or as sparsity patterns.

Nothing here knows of optimisation, or imports from the rest of the package.
"""
