"""The user's functions: traced, kept by what they compute, and evaluated."""
