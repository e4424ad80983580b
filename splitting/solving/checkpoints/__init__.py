"""Saving a run, and going on from the file."""
