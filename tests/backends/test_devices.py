import re
import socket
import textwrap

import pytest

from tests.problems import ROOT, output_of, python

WELLS = """
    import jax.numpy as jnp, numpy as np, alfamily as al
    starts = np.random.default_rng(0).uniform(-2, 2, (37, 1)).astype(np.float32)
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)
"""


@pytest.mark.slow
def test_a_mesh_gives_the_one_device_answers_for_an_uneven_batch():
    code = f"""
    import jax
    jax.config.update("jax_num_cpu_devices", 4)
    {WELLS}
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    alone = al.multistart(wells, starts, compile="all").solutions
    for count in (37, 3):
        spread = al.multistart(wells, starts[:count], mesh=mesh).solutions
        assert spread.success.all() and np.array_equal(spread.x, alone.x[:count])
    traced = jax.jit(lambda starts: al.multistart(wells, starts, mesh=mesh).solutions.x)
    assert "custom_call @alfamily_" in traced.lower(starts).as_text()
    print(np.allclose(traced(starts), alone.x, atol=1e-4))
    """
    assert output_of(python(code)).split() == ["True"]


@pytest.mark.slow
def test_a_search_on_a_mesh_is_the_same_as_on_one_device():
    code = f"""
    import jax
    jax.config.update("jax_num_cpu_devices", 4)
    {WELLS}
    mesh, box = jax.make_mesh((4,), ("a",)), (np.full(6, -2, "f"), 2)
    def search(**named):
        return al.basin_hopping(lambda x: wells(x) + x.sum() / 9, bounds=box, **named)
    alone, spread = search(max_solves=200, compile="all"), search(max_solves=200, mesh=mesh)
    assert np.allclose(spread.solutions.x, alone.solutions.x, atol=1e-4)
    print(np.all(search(mesh=mesh, max_seconds=600, target=-0.6).best.x < 0))
    """
    assert output_of(python(code)).split() == ["True"]


@pytest.mark.slow
def test_the_manuals_recipe_with_two_processes_on_loopback():
    (recipe,) = re.findall(
        r'```python title="distributed.py"\n(.*?)```', (ROOT / "docs/batches.md").read_text(), re.S
    )
    code = recipe + textwrap.dedent("""
        x = np.asarray(runs.solutions.x)
        right = np.allclose(np.abs(x), 1, atol=1e-3) and np.mean(x * starts > 0) > 0.8
        print("result", jax.device_count(), len(x), right, x.tobytes().hex())
    """)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python(code, address, 2, rank) for rank in (0, 1)]
    first, second = (output_of(process).split("result")[1].split()[:4] for process in processes)
    assert first == second and first[:3] == ["2", "101", "True"]


@pytest.mark.parametrize(
    "checks",
    [
        "layers(), second_derivatives(), training(), multipliers_outside_the_mesh()",
        "kinks_and_sweeps(), one_problem_for_all_devices()",
        "shared_data_without_second_derivatives(), a_solver_made_outside()",
    ],
)
@pytest.mark.slow
def test_on_the_callers_own_mesh(checks):
    output_of(python(f"from tests.backends.sharded import *; {checks}"))


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_sweeps_and_factorises():
    code = """
    import threading, jax.numpy as jnp, numpy as np, scipy.sparse, alfamily as al
    from alfamily._linalg.factors import Pivoted

    def work():
        threading.main_thread().join()
        f = lambda x, a: jnp.sum((x - a) ** 2)
        found = al.sweep(f, jnp.zeros(1), args=(jnp.arange(64.0),), compile="all")
        print(np.allclose(found.x[:, 0], np.arange(64), atol=1e-3))
        print(Pivoted("amd").factor(scipy.sparse.csc_matrix(np.diag([1.0, -2, 3]))))

    threading.Thread(target=work).start()
    """
    assert output_of(python(code)).split() == ["True", "2"]
