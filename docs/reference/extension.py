"""What mkdocstrings cannot read from the source: the arguments of attrs classes, links, maths."""

import inspect
import re

import attrs
import griffe

import splitting as sp

_MATHS = re.compile(
    r"""
    (?P<verbatim> ^Examples:.* | `[^`]+` | ^\ {4}\**\w+: | \n\n\ {4}[^\n]* )  # code, or an argument
    | _\{(?P<braced>[^}]+)\} | _(?P<letters>[^\W_]{1,2}\*?)(?![^\W_])
    | \*
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)


class Reference(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        real = getattr(sp, cls.name, None)
        if cls.name in sp.__all__ and real.__module__ == cls.module.path:
            _add_constructor(cls, real)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        real = getattr(sp, func.name, None) or getattr(sp.testing, func.name, None)
        if inspect.isfunction(real) and real.__module__ == func.parent.path:
            for name, given in inspect.signature(real).parameters.items():
                if isinstance(given.default, float | tuple):  # The number, not a constant's name.
                    func.parameters[name].default = repr(given.default)

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None and not obj.is_module:
            obj.docstring.value = _linked(obj, _typeset(obj.docstring.value))


def _add_constructor(cls: griffe.Class, real: type) -> None:
    """Give a class the `__init__` that attrs writes for it, if users are meant to call that."""
    if not attrs.has(real) or "__init__" in cls.members or "Attributes:" in real.__doc__:
        return
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    fields = {field.alias: field.name for field in attrs.fields(real)}
    for name, given in inspect.signature(real).parameters.items():
        parameter = griffe.Parameter(name, kind=griffe.ParameterKind[given.kind.name.lower()])
        field = cls.all_members[fields[name]]
        parameter.annotation = field.annotation
        if isinstance(given.default, int | float | str | None):
            parameter.default = repr(given.default)
        elif given.default is not given.empty:  # The `repr` of an object may hold a local path.
            parameter.default = getattr(given.default, "__name__", field.value)
        parameters.append(parameter)
    cls.set_member(
        "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
    )


def _typeset(text: str) -> str:
    """Lower the subscript of L_h or V_{k+1}, and keep the star of L* from beginning an emphasis."""

    def replace(match: re.Match[str]) -> str:
        if match["verbatim"]:
            return match[0]
        subscript = match["braced"] or match["letters"]
        return (f"<sub>{subscript}</sub>" if subscript else match[0]).replace("*", "&#42;")

    return _MATHS.sub(replace, text)


def _linked(obj: griffe.Object, text: str) -> str:
    """Link each public name in backticks, unless it names an argument or a member here."""
    local = {obj.name, *obj.members, *(p.name for p in getattr(obj, "parameters", ()))}

    def link(match: re.Match[str]) -> str:
        name = match[1]
        return f"[`{name}`][splitting.{name}]" if name in {*sp.__all__} - local else match[0]

    return re.sub(r"`([^`]+)`", link, text)
