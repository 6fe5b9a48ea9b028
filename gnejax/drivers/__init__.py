"""The one loop that runs every method, and what surrounds it: derivatives, batches, devices."""
