"""How a traced function runs: on NumPy, as a CPU kernel, or under plain `jit`."""
