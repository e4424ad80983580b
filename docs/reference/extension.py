"""What mkdocstrings cannot read from the source: the arguments of attrs classes, and links."""

import inspect
import re

import attrs
import griffe

import splitting as sp


class Reference(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        real = getattr(sp, cls.name, None)
        if cls.name in sp.__all__ and real.__module__ == cls.module.path:
            _add_constructor(cls, real)

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None and not obj.is_module:
            _link_names(obj, obj.docstring)


def _add_constructor(cls: griffe.Class, real: type) -> None:
    """Give a class the `__init__` that attrs writes for it, if users are meant to call that."""
    if not attrs.has(real) or "__init__" in cls.members or "Attributes:" in real.__doc__:
        return
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    fields = {field.alias: field.name for field in attrs.fields(real)}
    for name, given in inspect.signature(real).parameters.items():
        parameter = griffe.Parameter(name, kind=griffe.ParameterKind[given.kind.name.lower()])
        parameter.annotation = cls.all_members[fields[name]].annotation
        if given.default is not given.empty:
            parameter.default = getattr(given.default, "__name__", repr(given.default))
        parameters.append(parameter)
    cls.set_member(
        "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
    )


def _link_names(obj: griffe.Object, docstring: griffe.Docstring) -> None:
    """Link each public name in backticks, unless it names an argument or a member here."""
    local = {obj.name, *obj.members, *(p.name for p in getattr(obj, "parameters", ()))}

    def link(match: re.Match[str]) -> str:
        name = match[1]
        return f"[`{name}`][splitting.{name}]" if name in {*sp.__all__} - local else match[0]

    docstring.value = re.sub(r"`([^`]+)`", link, docstring.value)
