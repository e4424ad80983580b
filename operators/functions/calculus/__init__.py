"""Functions made from functions, and the subdifferential."""
