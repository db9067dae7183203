"""The settings of the tests. With `PLAIN_JAX=1` in the environment, JAX keeps its defaults."""

import gc
import os
import pathlib

import jax
from hypothesis import HealthCheck, settings

# Workers and later runs share what has been compiled.
CACHE = pathlib.Path(__file__).parents[1] / ".pytest_cache" / "compiled"
jax.config.update(
    "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE))
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
# Tracing makes millions of objects that JAX's caches keep, so collecting often frees little.
gc.set_threshold(200_000, 50, 1000)
# Idle BLAS threads spin, and starve the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

if os.environ.get("PLAIN_JAX") != "1":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    # The problems are small, so the suite's time goes into compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
