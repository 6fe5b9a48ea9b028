"""Run a jaxpr on NumPy, which needs no compiling."""
