"""Matrices, with no knowledge of games: patterns, orderings, factorisations and projection."""
