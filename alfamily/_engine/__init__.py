"""The engine runs any method: the loop, the stopping test, lanes, devices, derivatives."""
