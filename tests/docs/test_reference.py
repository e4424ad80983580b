"""The API reference has each public name once, and its docstrings agree with the code."""

import collections
import inspect
import pathlib
import pkgutil
import re

import pytest

import operators
import spaces
import splitting

PAGES = sorted((pathlib.Path(__file__).parents[2] / "docs/reference").glob("*.md"))


def paths_on(page):
    """Yield the dotted path of each `:::` entry of a page, and of the members that it lists."""
    pattern = r"^::: (\S+)\n(?: +options:\n +members: \[(.*?)\])?"
    for path, members in re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S):
        yield path
        yield from (f"{path}.{member}" for member in re.findall(r"\w+", members))


PATHS = [path for page in PAGES for path in paths_on(page)]
ENTRIES = {path: pkgutil.resolve_name(path) for path in PATHS}


def section(entry, title):
    """Return the text under a title of the docstring, or None."""
    text = inspect.cleandoc(entry.__doc__ or "")
    found = re.search(rf"^{title}:\n((?:(?: {{4}}.*)?(?:\n|\Z))+)", text, re.M)
    return found and found[1]


def names_under(entry, title):
    return re.findall(r"^ {4}\**(\w+):", section(entry, title) or "", re.M)


def code_of(entry):
    """Return the function that takes a user's arguments, or None if users do not call the entry."""
    if not inspect.isclass(entry):
        return entry if callable(entry) else None
    is_only_returned = section(entry, "Attributes") and not section(entry, "Args")
    if is_only_returned or not inspect.isfunction(entry.__init__):
        return None
    return entry.__init__


def arguments_of(entry):
    return [name for name in inspect.signature(code_of(entry)).parameters if name != "self"]


def faults(wrong, among):
    """Name the entries of one kind that are wrong, in a text that pytest does not shorten."""
    return " ".join(path for path, entry in ENTRIES.items() if among(entry) and wrong(entry))


def test_each_public_name_is_in_the_reference_once():
    public = {f"splitting.{name}" for top in (spaces, operators, splitting) for name in top.__all__}
    public |= {f"splitting.testing.{name}" for name in splitting.testing.__all__}
    assert public - set(PATHS) == set()
    assert [path for path, count in collections.Counter(PATHS).items() if count > 1] == []


def test_each_entry_has_a_docstring():
    assert [path for path, entry in ENTRIES.items() if not entry.__doc__] == []


def test_each_callable_lists_its_arguments_and_no_others():
    assert not faults(lambda entry: names_under(entry, "Args") != arguments_of(entry), code_of)


def test_each_function_says_what_it_returns():
    def is_silent(function):
        returns = inspect.signature(function).return_annotation not in (None, "None")
        return returns and not (section(function, "Returns") or section(function, "Yields"))

    assert not faults(is_silent, inspect.isfunction)


def test_each_function_lists_the_errors_that_its_own_body_raises():
    def hides_an_error(function):
        raised = set(re.findall(r"\braise ([A-Z]\w+)", inspect.getsource(function)))
        raised.discard("Unavailable")  # It marks a formula that a subclass has left out.
        raised = {"ValueError" if name == "NothingToDualise" else name for name in raised}
        return raised - set(names_under(function, "Raises"))

    assert not faults(hides_an_error, inspect.isfunction)


@pytest.mark.parametrize(
    "name",
    [
        "solve",
        "path",
        "Problem",
        "Function",
        "SquaredL2",
        "L1",
        "linear",
        "Gradient",
        "Convolution",
        "fista",
        "chambolle_pock",
        "admm",
        "spdhg",
        "proximal_point",
        "BlockMetric",
        "Iteration",
        "NonlinearMap",
    ],
)
def test_a_central_name_has_an_example(name):
    assert ">>>" in (section(getattr(splitting, name), "Examples") or "")
