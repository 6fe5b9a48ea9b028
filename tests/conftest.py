import atexit
import gc
import os
import shutil
import tempfile

# Nearly all of the suite's time is compiling, and these flags cut it to about a third. The
# benchmarks check their answers with XLA's optimisations on.
os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_backend_optimization_level=0",
        "--xla_cpu_parallel_codegen_split_count=1",
        os.environ.get("XLA_FLAGS", ""),
    ]
).strip()

# Workers and child processes inherit one compilation cache, which lasts for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="gnejax-tests-")
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")

import jax

jax.config.update("jax_enable_x64", True)

# Tracing makes millions of objects that stay alive, and the collector would keep walking them.
gc.set_threshold(200_000, 20, 50)


def pytest_sessionfinish():
    """Collecting all of those at the end would take half a minute."""
    gc.freeze()
