"""Operations that a base class offers as methods, and that a later layer implements.

`L @ M` must be a method of `LinearMap`, yet the product needs classes that subclass it. So the
base declares a typed hook, and the module that owns the operation defines it. Imports then run
one way only.
"""

from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Hook(Generic[Arguments, Returned]):
    """A function that is declared in one module and defined, once, in another."""

    def __init__(self) -> None:
        self._definition: Callable[Arguments, Returned] | None = None

    def define(self, function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        self._definition = function
        return function

    def __call__(self, *args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if self._definition is None:
            raise ImportError("This needs the whole library. Write `import splitting` first.")
        return self._definition(*args, **options)
