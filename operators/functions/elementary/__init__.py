"""The few functions that the calculus itself knows: squares, linear terms and boxes."""
