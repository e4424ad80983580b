"""Files whose checksums are right and whose content is not."""

import copy
import functools
import io
import operator
import pathlib
import shutil
import tracemalloc
import zipfile

import numpy as np
import pytest

import splitting as sp
from tests.splitting.solving import released_runs as runs
from tests.support.checkpoints import header_of, rewrite
from tests.support.runs import assert_identical

pytestmark = pytest.mark.filterwarnings(
    "error:The checkpoint", "ignore::splitting.UncertifiedWarning"
)


def released(name, folder):
    path = pathlib.Path(shutil.copy(runs.FOLDER / f"{name}.npz", folder))
    return runs.METHODS[name](), path


def go_on(T, path):
    return sp.solve(T, tol=0, max_iter=runs.STOPPED + 5, checkpoint=path)


def assert_refused(T, path, note=None):
    before = path.read_bytes()
    try:
        go_on(T, path)
    except ValueError as error:
        assert "It was left as it is" in str(error), note
    else:
        pytest.fail(f"Accepted: {note}")
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


ARRAYS = {
    "a row, which would broadcast": lambda a: a[:1],
    "a number": lambda a: np.array(1.0),
    "another axis": lambda a: a[None],
    "flat": np.ravel,
    "single precision": lambda a: a.astype(np.float32),
    "complex": lambda a: a.astype(complex),
    "integers": lambda a: a.astype(np.int64),
    "text": lambda a: a.astype("U2"),
    "objects": lambda a: a.astype(object),
    "missing": lambda a: None,
    "no array": lambda a: b"words",
}


@pytest.mark.parametrize("member", ["x", "y", "state.0", "state.3"])
def test_an_array_of_another_shape_or_dtype_is_refused(member, tmp_path):
    for kind, change in ARRAYS.items():
        T, path = released("halpern_balanced", tmp_path)
        with np.load(path) as file:
            array = file[member]
        rewrite(path, arrays={member: change(array)})
        assert_refused(T, path, kind)


def test_an_iterate_that_is_not_finite_is_refused(tmp_path):
    T, path = released("fista", tmp_path)
    rewrite(path, arrays={"x": np.full(6, np.nan)})
    assert_refused(T, path)


def test_another_byte_order_layout_and_compression_are_read(tmp_path):
    T, path = released("chambolle_pock", tmp_path)
    expected = go_on(T, path)
    T, path = released("chambolle_pock", tmp_path)
    with np.load(path) as file:
        arrays = {"x": file["x"].astype(">f8"), "y": np.asfortranarray(file["y"])}
    rewrite(path, arrays=arrays, compression=zipfile.ZIP_DEFLATED)
    assert_identical(go_on(T, path), expected)


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        lambda: npy_header((10**6, 10**6)) + bytes(48),
        lambda: npy_header((10**8,)) + bytes(48),
        lambda: npy_header((10**30, 0)),
        lambda: npy_header((-2, -3)) + bytes(48),
        lambda: npy_header((6,)) + bytes(56),
        lambda: b"\x93NUMPY\x02\x00\xff\xff\xff\xff{",
        lambda: npy_header((2**23 + 1,)) + bytes(2**26 + 8),
    ],
    ids=["huge", "large", "empty", "negative", "too long", "endless header", "unfolds"],
)
def test_an_oversized_array_is_refused_without_memory_for_it(content, tmp_path):
    T, path = released("fista", tmp_path)
    rewrite(path, arrays={"x": content()}, compression=zipfile.ZIP_DEFLATED)
    tracemalloc.start()
    try:
        assert_refused(T, path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def places(value, path=()):
    """Yield the path and value of each field, and of the first entry of each list of a kind."""
    if isinstance(value, list):
        inside = list(enumerate(value))[: None if path[-1] == "records" else 1]
    else:
        inside = value.items() if isinstance(value, dict) else ()
    for key, part in inside:
        yield (*path, key), part
        yield from places(part, (*path, key))


def edited(header, place, value):
    header = copy.deepcopy(header)
    functools.reduce(operator.getitem, place[:-1], header)[place[-1]] = value
    return header


@pytest.mark.parametrize("name", ["restarted_fista", "spdhg", "backtracking"])
def test_a_field_of_the_wrong_type_is_refused_wherever_it_is(name, tmp_path):
    T, path = released(name, tmp_path)
    header = header_of(path)
    # None stands for a probe that failed, and for internal state that is not known.
    optional = {("internal",), ("internal", "layout"), ("problem", "sketches", 0)}
    for place, right in places(header):
        if name != "restarted_fista" and "records" not in place:
            continue
        for wrong in ("7", None, True, 0.5, [["7"]], {"7": 7}, 10**400):
            same = type(wrong) is type(right) and not isinstance(wrong, list) and wrong != 10**400
            if not same and not (wrong is None and place in optional):
                rewrite(path, edited(header, place, wrong))
                assert_refused(T, path, (place, wrong))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("fista", ("iterations",), -1),
        ("fista", ("iterations",), 3),
        ("fista", ("seconds",), float("nan")),
        ("fista", ("engine",), "auto"),
        ("fista", ("format",), 0),
        ("fista", ("history", 0), [20, 0.5]),
        ("fista", ("history", 3, 1), -1.0),
        ("fista", ("problem", "sketches", 0), [1.0]),
        ("fista", ("internal", "cells"), ["x"]),
        ("fista", ("internal", "cells"), ["x", "x"]),
        ("fista", ("internal", "records"), [{}]),
        ("fista", ("internal", "records", 0, "sizes"), []),
        ("fista", ("internal", "stopping", "seen", "first"), [1.0]),
        ("halpern_balanced", ("internal", "records", 1, "k"), -2),
        ("spdhg", ("internal", "records", 0, "unseen"), [9]),
        ("backtracking", ("internal", "records", 0, "gains"), [[0, 9, 1.0]]),
        ("backtracking", ("internal", "records", 0, "gains"), [1.0]),
    ],
)
def test_an_impossible_value_is_refused(name, place, value, tmp_path):
    T, path = released(name, tmp_path)
    rewrite(path, edited(header_of(path), place, value))
    assert_refused(T, path)


@pytest.mark.parametrize("header", [[], "text", 7, {}, {"kind": "splitting checkpoint"}])
def test_a_header_that_is_no_table_of_ours_is_refused(header, tmp_path):
    T, path = released("fista", tmp_path)
    rewrite(path, header)
    assert_refused(T, path)


def test_unknown_fields_are_ignored_and_missing_ones_start_afresh(tmp_path):
    def continued(change):
        T, path = released("fista", tmp_path)
        header = header_of(path)
        change(header["internal"]["records"][1], header["internal"]["stopping"]["seen"], header)
        rewrite(path, header)
        return go_on(T, path), header_of(path)["internal"]["records"][1]

    plain, record = continued(lambda *_: None)
    extended, its_record = continued(lambda *tables: [t.update(later=[None]) for t in tables])
    assert_identical(extended, plain)
    assert its_record == record

    lacking, _ = continued(lambda record, seen, _: (record.pop("t"), seen.pop("drifting")))
    reset, _ = continued(lambda record, *_: record.update(t=1.0))
    assert_identical(lacking, reset)
    assert not np.array_equal(lacking.x, plain.x)
