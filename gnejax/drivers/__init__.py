"""Where a solve runs: `solve`, `solve_batch`, compiling, devices and clusters."""
