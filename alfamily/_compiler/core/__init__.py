"""JAX's operations, lowered once to a few that NumPy, native code and the patterns each supply."""
