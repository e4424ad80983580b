"""Symbolic arrays: a formula that runs on them leaves a graph for an engine to compile."""
