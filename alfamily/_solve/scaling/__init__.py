"""Choose units in which the variables, the objective and the constraints are of size 1."""
