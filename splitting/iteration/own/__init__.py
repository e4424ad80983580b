"""Iterations that are written out step by step: a user's own, and the simple combinators."""

# It defines the hooks by which a `Resolvent` is a fixed-point operator.
from splitting.iteration.own import resolvents  # noqa: F401
