import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from alfamily._compiler.jaxpr.lane_rules import TESTED
from alfamily._compiler.jaxpr.vectorise import is_tested, over_lanes
from alfamily._compiler.jaxpr.walk import every_equation
from tests.compiler.functions import FUNCTIONS, SHAPES, given


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(name):
    ours, expected = (
        jax.jit(over_lanes(lambda _, own: FUNCTIONS[name](*own), 7, innermost))(None, given(7))
        for innermost in (True, False)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12, strict=True), ours, expected)


def traced(function):
    return jax.make_jaxpr(function)(*map(np.ones, SHAPES)).jaxpr


def test_every_operation_on_the_tested_list_is_among_those_cases():
    used = {e.primitive.name for f in FUNCTIONS.values() for e in every_equation(traced(f))}
    assert used >= TESTED


def test_anything_else_in_a_users_function_leaves_all_of_it_to_vmap():
    assert is_tested(traced(FUNCTIONS["hessian"]))
    for other in (FUNCTIONS["cholesky"], FUNCTIONS["loops"], lambda a, v: jnp.exp(1j * v)):
        assert not is_tested(traced(other))
