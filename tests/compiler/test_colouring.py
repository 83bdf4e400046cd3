import numpy as np
import pytest

from alfamily._compiler.sparsity.colouring import Places, colour


def products(hessian, jacobian, has_forward=True):
    """The entries as they are read from the planned products, and the number of those."""
    (m, n), places = jacobian.shape, [Places(*np.nonzero(a)) for a in (hessian, jacobian)]
    plan = colour(*places, n, m, has_forward)
    forward = [
        np.r_[hessian, jacobian] @ (plan.of_columns == k) for k in range(plan.of_columns.max() + 1)
    ]
    reverse = [(plan.of_rows == k) @ jacobian for k in range(plan.of_rows.max() + 1)]
    found = np.concatenate([[], *forward, *reverse])
    np.testing.assert_array_equal(found[plan.hessian], hessian[places[0]])
    np.testing.assert_array_equal(found[plan.jacobian], jacobian[places[1]])
    return len(forward) + len(reverse)


@pytest.mark.parametrize("seed", range(30))
def test_every_entry_is_read_alone(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 80, 2)
    hessian, jacobian = (
        random.normal(size=(rows, n)) * (random.random((rows, n)) < random.random((rows, 1)) ** 9)
        for rows in (n, m)
    )
    products(hessian + hessian.T, jacobian)
    products(0 * hessian, jacobian, has_forward=False)


def test_long_rows_cost_one_product_each():
    n = 300
    arrow = np.eye(n)
    arrow[:2], arrow[:, :2] = 1, 1
    assert products(arrow, np.r_[np.eye(n), np.ones((1, n))]) == 2 + 1 + 1
