"""What the user gets: the solution, its message, distinct minima and files."""
