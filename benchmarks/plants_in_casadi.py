"""The control problems for the peers, which run through CasADi."""

import casadi
import numpy as np

from .plants import Plant, runge_kutta

OPTIONS = {
    "fatrop": {"print_level": 0, "tol": 1e-8, "mu_init": 1e-3},
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-8,
        "warm_start_init_point": "yes",
        "mu_init": 1e-4,
    },
}


def stepper(plant: Plant) -> casadi.Function:
    x, u = casadi.SX.sym("x", plant.start.size), casadi.SX.sym("u", plant.most_input.size)
    moved = runge_kutta(lambda x, u: casadi.vcat(plant.rates(casadi, x, u)), x, u, plant.tick)
    return casadi.Function("step", [x, u], [moved])


def in_casadi(plant: Plant, name: str) -> tuple[casadi.Function, dict]:
    """A solver on functions compiled from C, stage by stage, and its first arguments."""
    step, symbol = stepper(plant), casadi.MX.sym
    states = [symbol("x", plant.start.size) for _ in range(plant.stages + 1)]
    inputs = [symbol("u", plant.most_input.size) for _ in range(plant.stages)]
    now, pairs = symbol("now", plant.start.size), list(zip(states, inputs, strict=False))
    rows = [after - step(*pair) for after, pair in zip(states[1:], pairs, strict=True)]
    rows = casadi.vcat([rows[0], states[0] - now, *rows[1:]])
    f = sum(casadi.dot(plant.state_weights, x**2) for x in states)
    f += 9 * casadi.dot(plant.state_weights, states[-1] ** 2)
    f += sum(casadi.dot(plant.input_weights, u**2) for u in inputs)
    options = {"print_time": False, name: OPTIONS[name], "jit": True, "compiler": "shell"}
    options["jit_options"] = {"flags": ["-O2"]}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * rows.numel()}
    variables = casadi.vcat([*(each for pair in pairs for each in pair), states[-1]])
    problem = dict(x=variables, f=f, g=rows, p=now)

    def by_stage(state: np.ndarray, own: np.ndarray) -> casadi.DM:
        return casadi.DM(np.r_[np.tile(np.r_[state, own], plant.stages), state])

    most = by_stage(plant.most_state, plant.most_input)
    given = dict(x0=by_stage(plant.start, 0 * plant.most_input), lbx=-most, ubx=most)
    return casadi.nlpsol("peer", name, problem, options), given | dict(lbg=0, ubg=0)
