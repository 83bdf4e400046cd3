from .dense import Dense
def choose_algebra(problem, name, factorises): return Dense()
