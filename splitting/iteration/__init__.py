"""Fixed-point operators: their interface, the sweep, a user's own, and the state of a run."""
