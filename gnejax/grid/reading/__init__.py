"""From a MATPOWER case and its companion tables to a `Market`."""
