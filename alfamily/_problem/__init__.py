"""The user's functions as one flat, scaled problem."""
