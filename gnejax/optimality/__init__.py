"""What makes a point an equilibrium: the residual, multipliers, statuses and the solution."""
