import numpy as np
import pytest

from spaces.arrays.inputs import (
    as_array,
    as_count,
    as_data,
    as_finite,
    as_number,
    as_positive,
    as_shape,
)


@pytest.mark.parametrize(
    ("given", "clean"),
    [("u1", "f8"), ("?", "f8"), ("f2", "f4"), (">f4", "f4"), ("g", "f8"), (">c16", "c16")],
)
def test_arrays_become_native_floats(given, clean):
    array = as_array(np.array([1, 0], given), "b")
    assert array.dtype == np.dtype(clean) and array.tolist() == [1, 0]


def test_a_clean_array_is_not_copied():
    b = np.ones((4, 4), np.float32)[::2]
    assert as_finite(b, "b") is b


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        ([], ValueError, "empty"),
        ([[1], [1, 2]], ValueError, "rectangular"),
        ("text", TypeError, "numbers"),
        (None, TypeError, "NoneType"),
        ([1, np.nan], ValueError, "NaN"),
        ([1, complex(0, np.nan)], ValueError, "NaN"),
        ([-np.inf, 1], ValueError, "infinite"),
        (np.ma.array([1, 2], mask=[0, 1]), ValueError, "masked"),
    ],
)
def test_bad_arrays_are_refused_by_name(value, error, message):
    with pytest.raises(error, match=f"`b`.*{message}"):
        as_finite(value, "b")


def test_scalars_become_python_numbers_that_keep_float32():
    for value in (2, np.float64(2), np.array(2.0)):
        assert type(as_data(value, "b")) is type(as_number(value, "b")) is float
    assert as_data(np.inf, "hi", allow_infinite=True) == np.inf
    assert as_count(1e4, "n") == 10_000
    assert as_shape(np.array([2, 3])) == (2, 3) and as_shape(np.int64(4)) == (4,)


@pytest.mark.parametrize(
    ("clean", "value", "error"),
    [
        (as_positive, [1, 0], ValueError),
        (as_positive, 1j, TypeError),
        (as_number, "1", TypeError),
        (as_number, np.nan, ValueError),
        (as_count, 1.5, ValueError),
        (as_count, -1, ValueError),
        (as_shape, np.ones((2, 2)), TypeError),
    ],
)
def test_bad_numbers_are_refused_by_name(clean, value, error):
    with pytest.raises(error, match="`name`"):
        clean(value, "name")
