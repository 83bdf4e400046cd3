"""Each back end gives what JAX gives on random programs, or refuses them.

For a longer run, set ALFAMILY_PROGRAMS to the number of programs.
"""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from alfamily._compiler.core.interface import Unsuited
from alfamily._compiler.jaxpr.forms import is_known
from alfamily._compiler.jaxpr.marks import FOREIGN, marked
from alfamily._compiler.jaxpr.walk import bind, every_equation, needed, walk
from alfamily._compiler.native.cpu.renderer import Cpu
from alfamily._compiler.native.function import Form, NativeFunction
from alfamily._compiler.native.operations import DTYPES
from alfamily._compiler.native.translation import WITH_A_RULE
from alfamily._compiler.sparsity import flow, rules
from alfamily._compiler.to_numpy.loops import Meter, Shared
from alfamily._compiler.to_numpy.steps import Kind
from alfamily._compiler.to_numpy.translation import to_numpy
from tests.compiler.programs import DRAWS, Program, kind_of

LANES, PARTS = 5, 4  # every kind of draw is in each run of so many programs
SEEDS = range(int(os.environ.get("ALFAMILY_PROGRAMS", 2 * PARTS)))
IN_LANES = Form(Cpu(np.dtype("f"), in_lanes=True), 10**6, has_loops=True)


def drawn(seed):
    return Program(
        seed, np.random.default_rng(seed // PARTS).permutation(DRAWS)[seed % PARTS :: PARTS]
    )


@pytest.fixture(params=[pytest.param(k, marks=[pytest.mark.slow] * (k >= PARTS)) for k in SEEDS])
def program(request):
    with jax.enable_x64(request.param % 3 > 0), np.errstate(all="ignore"):
        yield drawn(request.param)
    jax.clear_caches()


def only(traced, places):
    """The function that gives some of a traced program's results, and computes no others."""
    jaxpr = traced.jaxpr.replace(outvars=[traced.jaxpr.outvars[k] for k in places])
    return lambda *inputs: list(map(jnp.asarray, walk(jaxpr, [*traced.consts, *inputs], bind)))


def listing(traced, place):
    return "".join(
        f"\n{equation}"
        for equation in jax.make_jaxpr(only(traced, [place]))(*traced.in_avals).eqns[-6:]
    )


def assert_alike(found, expected, traced, places):
    for ours, theirs, place in zip(found, expected, places, strict=True):
        assert ours.dtype == theirs.dtype
        close = 50 * float(jnp.finfo(ours.dtype).eps) if kind_of(ours.dtype) in "fc" else 0
        wide = complex if kind_of(ours.dtype) == "c" else np.longdouble
        ours, theirs = np.broadcast_to(ours, theirs.shape).astype(wide), np.asarray(theirs, wide)
        try:
            assert_allclose(ours, theirs, rtol=close, atol=close)
        except AssertionError as error:
            error.add_note(listing(traced, place))
            raise


def by_xla(equation, _varies):
    def run(_meter, *inputs):
        inputs = [a.value[..., None] if isinstance(a, Shared) else a for a in inputs]
        lanes = max((a.shape[-1] for a in inputs), default=1)
        inputs = [np.broadcast_to(a, (*a.shape[:-1], lanes)) for a in inputs]
        function = jax.vmap(partial(bind, equation), -1, -1, axis_size=lanes)
        return list(map(np.asarray, jax.jit(function)(inputs)))

    return run


def by_jax(program, device=None):
    """The inputs for each lane, the traced program, and its results."""
    inputs, traced = program.inputs(LANES), jax.make_jaxpr(program)(*program.types)
    with jax.default_device(device):
        compiled = jax.jit(program)
        each = [compiled(*(a[..., lane] for a in inputs)) for lane in range(LANES)]
    return inputs, traced, [np.stack(own, -1) for own in zip(*each, strict=True)]


def test_numpy_and_native_code(program):
    inputs, traced, expected = by_jax(program)
    for lanes in (1, LANES):
        block = to_numpy(traced, [Kind(True)] * len(inputs), by_xla, has_lanes=lanes > 1)
        found = block(Meter(), [a[..., :lanes] for a in inputs])
        assert_alike(found, [a[..., :lanes] for a in expected], traced, range(len(expected)))
    kinds = [(True, False), (True, True), (False, True)]
    forms = [Form(Cpu(np.dtype("f"), in_lanes), 10**6, loops) for in_lanes, loops in kinds]
    assert_native_code_agrees(program, forms, inputs, traced, expected)


def assert_native_code_agrees(program, forms, inputs, traced, expected):
    # Native code takes only the inputs whose dtypes it has, and refuses what reads any other.
    taken = {k: a for k, a in enumerate(inputs) if a.dtype in DTYPES}

    def native(places, form=IN_LANES):
        def of_taken(given):
            others = (lax.optimization_barrier(jnp.zeros_like(a)) for a in program.types)
            return only(traced, places)(*(given.get(k, a) for k, a in enumerate(others)))

        example = ({k: a[..., 0] for k, a in taken.items()},)
        return NativeFunction.of(marked(FOREIGN, of_taken), example, form, False)

    def is_accepted(place):
        try:
            native([place])
        except Unsuited:
            return False
        return True

    accepted = list(filter(is_accepted, range(len(expected))))
    assert len(accepted) > len(expected) / 10
    for form in forms:
        function = native(accepted, form)
        found = jax.block_until_ready(jax.jit(jax.vmap(function, -1, -1))(taken))
        assert_alike(found, [expected[k] for k in accepted], traced, accepted)


def test_a_pattern_holds_every_entry_of_the_jacobian(program):
    """A third of the inputs are known as the pattern is found, so that constants are folded."""
    inputs, sizes = program.inputs(LANES, finite=True), [a.size for a in program.types]
    is_known = [k % 3 == 0 for k in range(len(inputs))]
    inputs = [a[..., [0] * LANES] if own else a for a, own in zip(inputs, is_known, strict=True)]

    def product(v, *given):
        """The last entry of v multiplies each result, which shows where that is taken for zero."""
        varied = [k for k, a in enumerate(given) if kind_of(a.dtype) == "f" and not is_known[k]]
        parts = jnp.split(v, np.cumsum(sizes))

        def results(own):
            found = program(*(own.get(k, a) for k, a in enumerate(given)))
            return jnp.concatenate([a.real.astype(v.dtype).ravel() for a in found])

        moves = {k: parts[k].reshape(given[k].shape).astype(given[k].dtype) for k in varied}
        values, changes = jax.jvp(results, ({k: given[k] for k in varied},), (moves,))
        return changes + parts[-1] * values

    basis = np.eye(sum(sizes) + 1, dtype="f")
    known = [a[..., 0] if own else None for a, own in zip(inputs, is_known, strict=True)]
    rows, columns = flow.pattern(jax.make_jaxpr(product)(basis[0], *program.types), known, np.inf)
    traced = jax.make_jaxpr(program)(*program.types)
    ends = np.cumsum([a.size for a in traced.out_avals])
    jacobian = jax.jit(jax.vmap(product, (0, *[None] * len(inputs)), 1))
    for lane in range(LANES):
        entries = np.array(jacobian(basis, *(a[..., lane] for a in inputs)))
        assert np.any(np.abs(entries) > 0)
        entries[rows, columns] = 0
        missed = np.flatnonzero(np.any(np.abs(entries) > 1e-6, axis=1))
        assert not missed.size, listing(traced, np.searchsorted(ends, missed[0], "right"))


def test_the_programs_hold_every_operation_that_has_a_rule():
    programs = (jax.make_jaxpr(each)(*each.types).jaxpr for each in map(drawn, range(5 * PARTS)))
    used = {e.primitive.name for each in programs for e in every_equation(each) if is_known(e)}
    since_012 = {"call_hi_primitive", "empty", "log2", "one_minus_square", "polynomial"}
    hidden = {"le_to", "lt_to"} if hasattr(lax, "log2") else since_012  # inside the first of those
    missing = {*WITH_A_RULE, *rules.RULES} - used - hidden
    assert missing == {
        "add_any",
        "empty2",
    }  # which only a derivative has, as in the test of patterns


def test_a_parameter_that_a_later_jax_adds_is_refused():
    (equation,) = needed(jax.make_jaxpr(lax.add)(1.0, 2.0).jaxpr)
    assert is_known(equation) and not is_known(equation.replace(params={"saturate": True}))
