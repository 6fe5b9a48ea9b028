"""Feedback equilibria of nonlinear games, by iterated linear-quadratic games.

The method is that of Fridovich-Keil, Ratner, Peters, Dragan and Tomlin (2020).
"""
