"""Small computations that the formulas of functions share."""
