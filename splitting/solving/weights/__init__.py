"""Solving for many weights of a regulariser, and choosing among them."""
