"""What is a vector? Hilbert spaces of arrays, their products, and symbolic arrays."""

from spaces.array import ArraySpace
from spaces.graph import tracer  # noqa: F401  (It defines a hook.)
from spaces.product import ProductSpace
from spaces.space import Space

__all__ = ["ArraySpace", "ProductSpace", "Space"]
