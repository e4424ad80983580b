"""What theorems and stopping tests ask of an inclusion."""
