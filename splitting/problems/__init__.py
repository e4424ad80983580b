"""Objectives and saddle problems, with their terms sorted into roles."""
