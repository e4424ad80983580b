"""Laws that every built-in map obeys, against its dense matrix."""

import array_api_strict as xs
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import splitting as sp
from operators.maps.solves.systems import LinearSystem
from spaces.arrays.backend import Backend, is_device_array, to_host
from tests.support.maps import catalogue, dense, flat, normal

MAPS = catalogue()
each_map = pytest.mark.parametrize("name", MAPS)


@each_map
def test_adjoint_is_the_conjugate_transpose(name):
    L = MAPS[name]
    assert_allclose(dense(L.H), dense(L).conj().T, atol=1e-12)
    assert L.H.H == L


@each_map
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_precision_is_kept_and_input_left_alone(name, dtype):
    for L in (MAPS[name], MAPS[name].H):
        x = normal(L.domain.shape, dtype)
        x.flags.writeable = False
        y = L.apply(x)
        assert np.finfo(y.dtype).dtype == np.finfo(dtype).dtype
        assert np.iscomplexobj(y) == L.returns_complex(np.iscomplexobj(x), adjoint=False)
        assert_allclose(y.ravel(), dense(L) @ x.ravel(), atol=2e3 * np.finfo(dtype).eps)
        assert not np.shares_memory(L(x), x)


@each_map
def test_bounds_enclose_the_singular_values(name):
    L = MAPS[name]
    matrix = dense(L)
    squares = np.linalg.eigvalsh(matrix.conj().T @ matrix)
    assert L.lower_bound() ** 2 <= squares[0] + 1e-12
    slack = 1.25 if name == "zero convolution" else 1.02  # Its closed form ignores the edges.
    assert 1 - 1e-14 <= L.norm() / np.sqrt(squares[-1]) <= slack


@pytest.mark.parametrize("name", [name for name in MAPS if "fft" not in name])
def test_absolute_sums_bound_those_of_the_matrix(name):
    for L in (MAPS[name], MAPS[name].H):
        magnitudes = np.abs(dense(L))
        for sums, space, axis in zip(
            L.absolute_sums(), (L.codomain, L.domain), (1, 0), strict=True
        ):
            assert np.shape(sums) in ((), space.shape)
            assert np.all(np.ravel(sums) >= magnitudes.sum(axis) - 1e-12)
            if name not in (
                "hessian",
                "sum",
                "product",
                "expansion",
                "named",
                "long stack",
                "reflected convolution",
            ):
                assert np.max(sums) == pytest.approx(magnitudes.sum(axis).max())


@each_map
def test_least_squares_solution(name):
    L = MAPS[name] / MAPS[name].norm()
    matrix, b = dense(L), normal(L.codomain.shape, seed=1)
    expected = np.linalg.solve(matrix.conj().T @ matrix + np.eye(20), matrix.conj().T @ b.ravel())
    method = sp.chambolle_pock(sp.Problem(sp.SquaredL2(), sp.SquaredL2(b), L))
    assert_allclose(sp.solve(method, tol=1e-9, engine="array").x.ravel(), expected, atol=1e-6)


@each_map
def test_exports_have_the_same_matrix(name):
    L = MAPS[name]
    matrix, y = dense(L), normal(L.codomain.size, complex)
    for op in (L.to_scipy(), L.to_pylops()):
        assert_allclose(op @ np.eye(20), matrix, atol=1e-12)
        assert_allclose((op.H @ y).ravel(), matrix.conj().T @ y, atol=1e-12)
        assert (op.dtype.kind == "c") == np.iscomplexobj(matrix)
    assert isinstance(op, pylops.LinearOperator) and op.clinear
    assert (op @ np.ones((4, 5))).shape == L.codomain.shape


def test_exports_join_blocks_and_drop_weights():
    weighted = sp.linear(normal((3, 2)), domain=sp.ArraySpace(2, weights=[1, 5]))
    L = sp.BlockMap([[weighted, 2], [0, sp.Gradient(3)]])
    b = normal(6)
    found = scipy.sparse.linalg.lsqr(L.to_scipy(), b, atol=1e-14, btol=1e-14)[0]
    assert_allclose(found, np.linalg.lstsq(dense(L), b)[0], atol=1e-10)
    assert_allclose(L.to_pylops().rmatvec(b), dense(L).T @ b)


def test_export_says_when_a_map_is_only_real_linear_or_has_no_shape():
    assert not sp.linear(sp.FFT(4), domain=sp.ArraySpace(4)).to_pylops().clinear
    with pytest.raises(ValueError, match="no shape"):
        sp.Identity().to_scipy()


@each_map
@pytest.mark.parametrize("device", ["device1", "no_float64"])
@pytest.mark.parametrize("data_on_device", [False, True])
def test_on_a_device_nothing_is_uploaded_twice(name, device, data_on_device, monkeypatch):
    device = xs.Device(device)

    def put(array):
        single = np.complex64 if np.iscomplexobj(array) else np.float32
        return xs.asarray(array.astype(single), device=device)

    L, matrix = catalogue(put if data_on_device else np.asarray)[name], dense(MAPS[name])
    x = normal((4, 5), matrix.dtype)
    on_device = put(x)
    system = LinearSystem(tuple(dict.fromkeys([(), *(L.H @ L).terms])))
    terms = (L.H @ L / MAPS[name].norm() ** 2 + 1).terms
    coefficients = [terms.get(chain, 0.0) for chain in system.chains]
    system.solve(on_device, coefficients, on_device)
    L.H(L(on_device))
    assert 1 - 1e-6 <= L.norm() / np.linalg.norm(matrix, 2) <= 1.25
    original = Backend.put

    def no_upload(self, value, dtype):
        assert is_device_array(value)
        return original(self, value, dtype)

    monkeypatch.setattr(Backend, "put", no_upload)
    image, solution = L.H(L(on_device)), system.solve(on_device, coefficients, on_device)
    assert image.device == solution.device == device
    gram = matrix.conj().T @ matrix
    assert_allclose(flat(to_host(image)), gram @ x.ravel(), rtol=1e-4, atol=1e-4)
    expected = np.linalg.solve(gram / MAPS[name].norm() ** 2 + np.eye(20), x.ravel())
    assert_allclose(flat(to_host(solution)), expected, atol=1e-4)


def test_maps_print_as_mathematics():
    G, D = sp.Gradient((4, 5), axes=1, boundary="periodic"), sp.Diagonal([1, 2])
    assert repr(G.H) == "Gradient((4, 5), axes=(1,), boundary='periodic').H"
    assert repr(1 - 0.5 * D @ sp.FFT(2)) == "-0.5 * Diagonal([2]) @ FFT((2,)) + I"
    assert repr(sp.BlockMap([[D, -1], [0, D]])) == "[Diagonal([2]), -I; 0, Diagonal([2])]"
    assert repr(sp.linear(np.eye(2), name="A").H - D) == "A.H - Diagonal([2])"
    assert len(repr(sum(sp.linear(np.eye(2)) for _ in range(100)))) < 150
