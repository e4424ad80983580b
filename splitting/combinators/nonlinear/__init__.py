"""Steps for a nonlinear coupling whose constants are not known."""
