"""Iterations that are written out step by step: a user's own, and the simple combinators."""
