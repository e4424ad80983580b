"""What maps, functions, operators and metrics all rest on."""
