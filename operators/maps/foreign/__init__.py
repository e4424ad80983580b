"""Linear operators of other libraries as our maps, and ours as theirs."""
