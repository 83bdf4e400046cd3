"""Global search by basin hopping: where the next solves start, and what is kept of them."""
