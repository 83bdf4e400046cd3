import os

# The tests spend their time compiling, and unoptimised code computes the same.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "Agg"

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
