"""How a formula is run: traced where it can be, and guarded if it is a user's."""


class Unavailable(TypeError):
    """A function or operator lacks the prox, gradient or value that was asked of it."""
