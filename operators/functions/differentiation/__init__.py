"""Derivatives of a user's formula, found from its value alone."""
