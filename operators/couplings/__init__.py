"""Nonlinear maps, and smooth functions of both sides of a saddle problem."""
