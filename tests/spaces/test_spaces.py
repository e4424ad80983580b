import pickle

import array_api_strict as strict
import numpy as np
import pytest

from spaces import ArraySpace, ProductSpace
from spaces.arrays.backend import Backend, Resident, copy, largest_magnitude, like, to_host
from spaces.product import leaves, nest, product_of, unnest
from spaces.threads import set_threads, thread_count

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
NO_FLOAT64 = Backend.of(strict.zeros(1, dtype=strict.float32, device=strict.Device("no_float64")))


@pytest.mark.parametrize("weights", [None, 2.5, [1.0, 2.0, 4.0], [[1.0], [3.0]]])
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_inner_product_is_real_and_weighted(dtype, weights):
    space, rng = ArraySpace((2, 3), dtype, weights), np.random.default_rng(0)
    x, y = space.random(rng), space.random(rng)
    expected = np.sum(np.asarray(weights or 1) * np.conj(x) * y).real
    assert x.dtype == space.zeros().dtype == space.combine(2.0, x, -1.0, y).dtype == dtype
    assert space.inner(x, y) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_float32_norms_neither_overflow_nor_vanish(unit):
    norm = ArraySpace(2, np.float32).norm(np.float32([3 * unit, 4 * unit]))
    assert norm / unit == pytest.approx(5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (((2, 0),), ValueError, "at least 1"),
        ((2.5,), TypeError, "shape"),
        ((2, int), TypeError, "dtype"),
        ((2, float, [1, 0]), ValueError, "positive"),
        ((2, float, [1, np.nan]), ValueError, "NaN"),
        ((2, float, [1, 2, 3]), ValueError, "does not fit"),
    ],
)
def test_bad_spaces_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        ArraySpace(*arguments)


def test_elements_are_converted_or_refused_by_name():
    space = ArraySpace(2, np.float32)
    assert space.element([1, 2]).dtype == np.float32
    with pytest.raises(ValueError, match=r"`x0` has shape \(3,\)"):
        space.element([1, 2, 3], "x0")
    with pytest.raises(TypeError, match="complex"):
        space.element([1j, 2])


def test_matching_ignores_the_dtype_but_not_the_weights():
    plain, weighted = ArraySpace(2), ArraySpace(2, weights=[1, 2])
    assert plain.matches(ArraySpace(2, np.float32)) and plain != ArraySpace(2, np.float32)
    assert not plain.matches(weighted) and not weighted.matches(ArraySpace(2, weights=[2, 1]))
    assert len({weighted, ArraySpace(2, weights=[1, 2])}) == 1


def test_nested_products():
    inside = ArraySpace(1, complex), ArraySpace((1, 2), weights=4)
    space = product_of((ArraySpace(2), inside))
    x = space.element([[1, 2], ([2j], [[0, 2]])])
    assert space == ProductSpace(ArraySpace(2), ProductSpace(*inside))
    assert (space.size, space.norm(x), space.norm(space.zeros())) == (5, 5, 0)
    assert space.norm(space.combine(3, x, -1, x)) == 10
    assert not space.matches(ProductSpace(ArraySpace(2), *inside))
    with pytest.raises(ValueError, match=r"`x\[1\]\[0\]` has shape"):
        space.element([[1, 2], ([1, 1], [[0, 2]])])
    with pytest.raises(ValueError, match="2 blocks, not a single value"):
        space.element(np.zeros((2, 2)))


def test_paths_into_nested_tuples():
    tree = ("a", ("b", ("c", "d")))
    paths = dict(leaves(tree))
    assert nest(paths) == tree and unnest(["a", ["b", ("c", "d")]], paths, "x") == paths
    assert list(unnest(("a", None), paths, "x").values()) == ["a", None, None, None]


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_space_stays_on_a_device_without_float64(dtype):
    space, rng = ArraySpace(3, dtype, [1, 2, 3], NO_FLOAT64), np.random.default_rng(0)
    x = space.random(rng)
    made = x, space.zeros(), space.element([1, 2, 3]), copy(x), like(np.ones(3), x)
    assert {Backend.of(array) for array in made} == {NO_FLOAT64}
    assert space.inner(x, x) == pytest.approx(np.sum([1, 2, 3] * abs(to_host(x)) ** 2), rel=1e-5)
    assert largest_magnitude(x) == pytest.approx(abs(to_host(x)).max())


def test_spaces_can_be_sent_to_other_processes():
    space = ProductSpace(ArraySpace(2, weights=[1, 2]), ArraySpace(3, "f4", backend=NO_FLOAT64))
    assert pickle.loads(pickle.dumps(space)) == space


def test_resident_data_is_moved_once():
    data, x = Resident(np.ones(2)), NO_FLOAT64.zeros((2,), np.dtype(np.float32))
    assert data.like(x) is data.like(x) and Backend.of(data.like(x)) == NO_FLOAT64


@pytest.mark.parametrize("size", [3, 300_001])
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_largest_magnitude_sees_every_entry(dtype, size):
    x = np.ones(size, dtype)
    for position in (0, -1):
        for value, expected in ((-3, 3), (np.inf, np.inf), (np.nan, np.nan), (0, 1)):
            x[position] = value
            np.testing.assert_equal(largest_magnitude(x), expected)


def test_the_thread_count(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    set_threads(3)
    assert thread_count() == 3
    set_threads(None)
    assert thread_count() == 5
    with pytest.raises(ValueError, match="at least 1"):
        set_threads(0)
