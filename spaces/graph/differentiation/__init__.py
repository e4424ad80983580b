"""Reverse differentiation of traced formulas: a rule for each operation, and a tape."""
