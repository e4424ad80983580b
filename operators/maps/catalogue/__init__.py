"""The built-in linear maps."""
