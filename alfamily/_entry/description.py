"""What `Solver.describe` says."""

from functools import partial

import numpy as np

from .._backends import dispatch, native, sizes
from .._backends.algorithm import Algorithm, Inputs
from .._backends.clock import Clock
from .._backends.placement import long_batch, placement
from .._compiler import devices
from .._compiler.core.interface import Unsuited
from .._compiler.devices import Device
from .._compiler.native.function import Form
from .._compiler.target import Target
from .._linalg.choice import MOST_SPARSE_ENTRIES
from .._linalg.interface import Algebra
from .._linalg.sparse import Sparse
from .._problem.kinks import rough
from .algebra import Wanted, pattern_of
from .arguments import Given
from .configuration import Configuration


def description(
    configuration: Configuration,
    algorithm: Algorithm,
    given: Given,
    compile: str,
    max_seconds: float | None,
) -> str:
    functions, inputs = algorithm.functions, configuration.inputs(algorithm, given)
    lifting = functions.lifting
    counts = {
        "variable": functions.x_layout.size,
        "inequality constraint": functions.n_ineq - lifting.products.count,
        "equality constraint": functions.eq_layout.size,
        "cone": lifting.squares.count,
        "complementary pair": lifting.products.count,
        "semi-infinite constraint": len(functions.grids),
    }
    problem = [f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
    reason = configuration.algorithm(given, functions.rounds_kinks)[1]
    why_not_exact = configuration.why_not_exact
    lines = {
        "Problem": ", ".join([*problem, *["bounds"] * (len(given.limits) > 0)]),
        "Added for the sets": f"{lifting.size:,} variables and equalities" * (lifting.size > 0),
        "Method": f"{type(configuration.method).__name__}, in {functions.dtype}",
        "Non-zeros": _non_zeros(configuration.wanted(functions), algorithm.options.algebra, inputs),
        "Linear algebra": f"{algorithm.options.algebra.name}, because {reason}",
        "Hessian": configuration.hessian + (why_not_exact and f", because {why_not_exact}"),
        "Kinks, rounded off if met": ", ".join(sorted(functions.parts.kink_names)),
        "Possible jumps, or kinks left sharp": ", ".join(rough.from_bits(functions.parts.rough)),
        **_back_ends(algorithm, inputs, compile, max_seconds),
    }
    return "\n".join(f"{name}: {text}" for name, text in lines.items() if text)


def _non_zeros(wanted: Wanted, algebra: Algebra, inputs: Inputs) -> str:
    """A dense solve has no pattern, so one is found here."""
    second_order = wanted.second_order
    sparsity = algebra.sparsity if isinstance(algebra, Sparse) else None
    if sparsity is None and not inputs.guess.nodes and algebra.name == "dense":
        sparsity = pattern_of(wanted.functions, inputs.data, second_order, MOST_SPARSE_ENTRIES)
    if sparsity is None:
        return "not counted"
    n, m = sparsity.shape
    in_jacobian = [f"{np.size(sparsity.jacobian.rows):,} of {m * n:,} in the Jacobian"] * (m > 0)
    in_hessian = [f"{np.size(sparsity.hessian.rows):,} of {n * n:,} in the Hessian"] * second_order
    return ", ".join(in_jacobian + in_hessian)


def _back_ends(
    algorithm: Algorithm, inputs: Inputs, compile: str, max_seconds: float | None
) -> dict[str, str]:
    placed = placement(algorithm, inputs.data, compile, Clock(max_seconds), solves=1)
    lines = placed.run(partial(_of_one_solve, algorithm, compile, max_seconds), inputs)
    if placed.reason:
        lines = {"Device": f"{placed.device.device_kind}, because {placed.reason}", **lines}
    if placed.device != placed.home and compile != "functions":
        when = f"Under jit, vmap or grad, and in a batch of {long_batch():,} or more"
        lines[when] = _on_an_accelerator(algorithm, inputs, placed.home)
    return lines


def _of_one_solve(
    algorithm: Algorithm, compile: str, max_seconds: float | None, inputs: Inputs
) -> dict[str, str]:
    if compile == "functions" and algorithm.needs_host(max_seconds):
        return {"Back end": "host, because max_seconds must be able to cut a step short"}
    if compile == "functions":
        return {"Back end": 'host, because compile="functions" asks for it'}
    reason = dispatch.why_not_native(algorithm, inputs, compile)
    if reason is None:  # only making the code shows whether it can be made
        kernel = dispatch.kernel_for(algorithm, inputs, compile)
        if kernel.form is not None:
            return {"Back end": "native", "Native code": _form(algorithm, inputs, kernel.form)}
        reason = kernel.obstacle
    alone = "one solve at a time, because of a callback, a print or a factorisation on the host"
    in_a_batch = "" if sizes.has_lanes(algorithm.on(dispatch.target_of(compile))) else alone
    return {"Back end": f"xla, because {reason}", "In a batch": in_a_batch}


def _on_an_accelerator(algorithm: Algorithm, inputs: Inputs, device: Device) -> str:
    target = Target(devices.platform_of(device), calls=long_batch())
    try:
        form = native.advance_of(algorithm.on(target), inputs, target).form
    except Unsuited as reason:
        return f"xla on {device.device_kind}, because {reason}"
    return f"native on {device.device_kind}, as {form.renderer}, {_form(algorithm, inputs, form)}"


def _form(algorithm: Algorithm, inputs: Inputs, form: Form) -> str:
    if not form.has_loops:
        return "written out number by number"
    return f"with loops, and {native.with_loops(algorithm, inputs).name} linear algebra"
