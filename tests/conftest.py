import os

# Nearly all of the suite's time is compiling, and these flags cut it to about a third. The
# benchmarks check their answers with XLA's optimisations on.
os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_backend_optimization_level=0",
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        os.environ.get("XLA_FLAGS", ""),
    ]
).strip()

import jax

jax.config.update("jax_enable_x64", True)
