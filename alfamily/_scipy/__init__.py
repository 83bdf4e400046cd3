"""alfamily as a method for `scipy.optimize.minimize`."""
