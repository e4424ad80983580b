"""Metrics P: the part of an inclusion that the user chooses."""
