"""Traced functions as plain data: recorded once, then replayed, recast and analysed."""
