"""Inner solvers: each minimises one subproblem over the bounds."""
