"""All the equilibria of a small linear-quadratic game, by branching on its active constraints."""
