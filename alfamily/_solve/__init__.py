"""One solve of any method: scaling, the stopping test, recovery and semi-infinite nodes."""
