"""`spaces` and `operators` are common words, so another module of that name may hide ours."""

import importlib.util
import pathlib
import sys


def check() -> None:
    """Raise an ImportError that gives the path of any module that hides one of our packages."""
    for name, marker in (("spaces", "graph"), ("operators", "inclusion")):
        loaded = sys.modules.get(name)
        spec = None if loaded else importlib.util.find_spec(name)
        origin = vars(loaded).get("__file__") if loaded else spec and spec.origin
        if origin and (pathlib.Path(origin).parent / marker / "__init__.py").is_file():
            continue
        if loaded or spec:
            where = origin or getattr(loaded or spec, "submodule_search_locations", loaded)
            raise ImportError(
                f"splitting needs its own package `{name}`, but Python finds {where} first. "
                "Rename that module, or use an environment without it."
            )


check()
