"""Find the kinks in a traced program, and round them off."""
