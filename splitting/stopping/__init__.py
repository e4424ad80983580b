"""How far an output is from a solution."""
