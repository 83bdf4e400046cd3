"""Native code on an emulated ARM processor. `make arm` installs what this needs, but for QEMU."""

import os
import shutil
import subprocess
import textwrap

import pytest

from tests.problems import ROOT

ARM, QEMU = ROOT / ".arm", shutil.which("qemu-aarch64-static")
SOLVES = """
    import platform
    import jax, jax.numpy as jnp, numpy as np
    from numpy.testing import assert_allclose
    import alfamily as al

    assert platform.machine() == "aarch64"

    # Written out, in float32, on every core, with a function of the C library's.
    f = lambda x: jnp.sum(jnp.arctan(x - 3) ** 2 + (x - 3) ** 2)
    starts = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    found = al.multistart(f, starts, ineq=lambda x: x @ x - 2, compile="all").solutions
    assert found.stats.backend == "native" and found.success.all()
    assert_allclose(found.x, 1, atol=1e-3)

    # With loops and a sparse factorisation, in float64, and its derivative.
    def chain(length):
        ends = lambda x, length: jnp.array([x[0], x[-1] - length])
        energy = lambda x, _: jnp.sum(jnp.diff(x) ** 2)
        found = al.minimize(energy, jnp.ones(41), eq=ends, args=length)
        return found.x, found

    with jax.enable_x64():
        slopes, found = jax.jit(jax.jacfwd(chain, has_aux=True))(2.0)
    assert found.stats.backend == "native" and found.success
    assert_allclose(found.x, np.linspace(0, 2, 41), atol=1e-8)
    assert_allclose(slopes, np.linspace(0, 1, 41), atol=1e-8)
"""


@pytest.mark.slow
@pytest.mark.skipif(not (QEMU and ARM.is_dir()), reason="it needs QEMU, and `make arm`")
def test_solves_on_arm(tmp_path):
    system = ARM / "aarch64-conda-linux-gnu" / "sysroot"
    command = [QEMU, "-cpu", "neoverse-n1", "-L", system, ARM / "bin" / "python3.12", "-c"]
    settings = {
        "PYTHONPATH": f"{ROOT}:{ARM / 'site'}",
        "LD_LIBRARY_PATH": str(ARM / "lib"),
        "ALFAMILY_CACHE_DIR": str(tmp_path),
        "XLA_FLAGS": "",
    }
    stored = []
    for _ in ("made", "loaded from the cache"):
        subprocess.run(
            [*command, textwrap.dedent(SOLVES)], env=os.environ | settings, check=True, timeout=1200
        )
        stored.append({path: path.stat().st_ino for path in tmp_path.iterdir()})
    assert stored[0] and stored[1] == stored[0]
