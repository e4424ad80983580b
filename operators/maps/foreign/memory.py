"""What is known of a user's operator, for as long as it lives and computes the same.

Each `f @ op` wraps `op` anew, so this cannot be kept on the wrapper. Nothing here may refer to the
operator, or it would never be freed.
"""

import weakref
from collections.abc import Hashable
from typing import Any, TypeAlias

from operators.maps.base.response import Sketch

Facts: TypeAlias = dict[Hashable, Any]

_known: dict[int, tuple[Sketch, Facts]] = {}


def facts_about(operator: object, sketch: Sketch) -> Facts:
    """Return the facts that all wrappers of `operator` share while it gives this `sketch`."""
    if (entry := _known.get(id(operator))) is None:
        try:
            weakref.finalize(operator, _known.pop, id(operator), None).atexit = False
        except TypeError:  # Its death would go unnoticed.
            return {}
    if entry is None or not sketch.norm or not entry[0].matches(sketch):
        entry = _known[id(operator)] = sketch, {}
    return entry[1]
