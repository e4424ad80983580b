"""What `solve` does with a nonlinear objective or a saddle problem."""

import array_api_strict as strict
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import splitting as sp
from spaces.arrays.backend import Backend, to_host
from splitting.combinators.nonlinear import adaptive, ratios
from tests.support.saddles import START, F, potts_x, potts_y, quietly, steps_of

# Of the map's output, of x and of the objective.
UNITS = [(1e4, 1, 1e8), (1e-4, 1, 1), (1, 1e4, 1), (1, 1e-4, 1), (1, 1, 1e-4), (1e4, 1e-4, 1e4)]
TIMES = np.linspace(0, 4, 30)


def in_units(value, adjoint, out=1.0, unit=1.0, **constants):
    return sp.NonlinearMap(
        lambda x: out * value(x / unit), lambda x, y: out / unit * adjoint(x / unit, y), **constants
    )


def least_squares(value, jacobian, b, out=1.0, unit=1.0, weight=1.0):
    fit = sp.SquaredL2() if b is None else sp.SquaredL2(out * b)
    return weight / out**2 * fit @ in_units(value, lambda x, y: jacobian(x).T @ y, out, unit)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def decay_jacobian(x):
    shape = np.exp(-x[1] * TIMES)
    return np.stack([shape, -x[0] * TIMES * shape, 1 + 0 * TIMES], axis=1)


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


rng = np.random.default_rng(0)
SAMPLES = decay([2.5, 1.3, 0.5]) + 0.02 * rng.normal(size=30)
A, SIGNAL = rng.normal(size=(40, 5)), rng.normal(size=5)
INTENSITIES = (lambda x: (A @ x) ** 2, lambda x: 2 * (A @ x)[:, None] * A, (A @ SIGNAL) ** 2 + 0.1)
RAYS, DENSITY = rng.random((24, 12)) ** 4, np.repeat([0.2, 1.0, 0.5], 4)
FITS = {
    "decay": (decay, decay_jacobian, SAMPLES, np.zeros(3)),
    "growth at first": (decay, decay_jacobian, SAMPLES, np.array([1.0, -2, 0])),
    "almost no derivative": (*INTENSITIES, 1e-8 * (SIGNAL + 0.5)),
    "far away": (*INTENSITIES, 100 * (SIGNAL + 0.5)),
    "no data": (valley, valley_jacobian, None, np.array([-1.2, 1])),
}


def transmission(out=1.0, unit=1.0, weight=1.0, dtype=np.float64):
    """Return Beer–Lambert tomography with total variation, by a formula that fuses."""
    N = sp.NonlinearMap(
        lambda xp, p: out * xp.exp(-p), lambda xp, p, y: -out * xp.exp(-p) * y, traced=True
    )
    fit = sp.SquaredL2((out * np.exp(-RAYS @ DENSITY)).astype(dtype)) / out**2
    tv = 1e-3 / unit * sp.L1() @ sp.Gradient((12,))
    return weight * (fit @ N @ (RAYS / unit).astype(dtype) + tv)


@pytest.fixture(scope="module")
def density():
    """The minimiser of `transmission`, with the jumps split into their two signs."""
    sums = np.tril(np.ones((12, 12)))
    M, cost = np.hstack([sums, -sums]), np.tile(1e-3 * (np.arange(12) > 0), 2)

    def value_and_gradient(p):
        counts = np.exp(-RAYS @ M @ p)
        residual = counts - np.exp(-RAYS @ DENSITY)
        return residual @ residual / 2 + cost @ p, cost - (RAYS @ M).T @ (counts * residual)

    found = scipy.optimize.minimize(
        value_and_gradient, np.zeros(24), jac=True, bounds=[(0, None)] * 24, tol=1e-15
    )
    return M @ found.x


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_tomography_takes_the_same_steps_in_any_units(units):
    plain, scaled = (steps_of(transmission(*given), 40).x for given in ((), units))
    assert_allclose(scaled / units[1], plain, rtol=1e-4)


def test_tomography_with_many_photons(density):
    assert_allclose(steps_of(transmission(1e4, 1, 1e8), 500).x, density, atol=1e-4)


@pytest.mark.parametrize("units", UNITS[::5], ids=str)
def test_single_precision_is_kept(units, density):
    x = steps_of(transmission(*units, dtype=np.float32), 1000).x
    assert x.dtype == np.float32
    assert_allclose(x / units[1], density, atol=1e-3)


@pytest.mark.parametrize("name", FITS)
def test_fits_agree_with_scipy_and_never_rise_far(name):
    units = UNITS[-1]
    value, jacobian, b, x0 = FITS[name]
    objective, start, values = least_squares(value, jacobian, b, *units), units[1] * x0, []
    result = quietly(
        objective,
        x0=start,
        tol=1e-5,
        max_iter=8000,
        callback=lambda r: values.append(objective(r.x)),
    )
    near = {"no data": x0, "decay": np.ones(3), "growth at first": np.ones(3)}.get(name, SIGNAL)
    expected = scipy.optimize.least_squares(lambda x: value(x) - (0 if b is None else b), near).x
    assert result.converged
    assert_allclose(abs(result.x) / units[1], abs(expected), atol=1e-3)
    assert max(values) <= 2 * objective(start)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_each_unknown_has_its_own_units_even_if_it_starts_without_effect(unit):
    height, rate = sp.unknowns(1, 1)
    N = sp.NonlinearMap(
        lambda x: decay([x[0, 0] / unit, x[1, 0] * unit, 0]),
        lambda x, y: (
            (y @ decay_jacobian([x[0, 0] / unit, x[1, 0] * unit])[:, :2]) * [1 / unit, unit]
        )[:, None],
    )
    result = steps_of(sp.SquaredL2(decay([3, 1.3, 0])) @ N @ sp.stack([height, rate]), 150)
    assert_allclose(np.ravel(result.x), [3 * unit, 1.3 / unit], rtol=1e-5)


def test_complex_phase_retrieval():
    rng = np.random.default_rng(1)
    M, truth, error = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((40, 4), (4,), (4,)))
    power = sp.NonlinearMap(lambda z: 1e4 * abs(z) ** 2, lambda z, y: 2e4 * z * y) @ M
    x = steps_of(sp.SquaredL2(power(truth)) @ power, 300, x0=truth + 0.5 * error).x
    assert_allclose(np.outer(x, x.conj()), np.outer(truth, truth.conj()), atol=1e-5)


@pytest.mark.parametrize("start", [0.0, 1e-9, 1.0])
@pytest.mark.parametrize(("out", "unit", "weight"), [(1.0, 1.0, 1.0), (1e-4, 1e4, 1e3)])
def test_a_constraint_whose_derivative_vanishes_at_the_start(start, out, unit, weight):
    square = in_units(lambda x: np.array([x @ x]), lambda x, y: 2 * x * y, out, unit)
    distance = weight / unit**2 * sp.SquaredL2(unit * np.array([3.0, 4]))
    x = steps_of(distance + sp.Point([out]) @ square, 250, x0=[unit * start, 0]).x
    assert_allclose(x / unit, [0.6, 0.8], atol=1e-6)


def test_a_stationary_start_stays():
    result = quietly(least_squares(*INTENSITIES), x0=np.zeros(5), max_iter=200)
    assert_array_equal(result.x, 0)


def test_a_map_is_called_only_inside_the_constraints():
    def root(x):
        assert np.all(x >= 0)
        return x**1.5

    N = sp.NonlinearMap(root, lambda x, y: 1.5 * x**0.5 * y)
    objective = sp.SquaredL2([8.0, -1]) @ N + sp.NonNegative() + sp.Linear([0, 1.0])
    assert_allclose(steps_of(objective, 200, x0=np.ones(2)).x, [4, 0], atol=1e-6)


def test_steps_grow_again_after_leaving_the_domain_of_the_map():
    logarithm = sp.NonlinearMap(np.log, lambda x, y: y / x)
    with np.errstate(invalid="ignore"):
        result = quietly(sp.SquaredL2([-12.0]) @ logarithm, x0=[1.0], tol=1e-8, max_iter=500)
    assert result.converged
    assert_allclose(result.x, np.exp(-12), rtol=1e-5)


@pytest.mark.parametrize(("dual", "unit", "weight"), [(1.0, 1.0, 1.0), *UNITS[-2:]])
def test_a_coupling_that_bends_in_y(dual, unit, weight):
    K = sp.Coupling(
        lambda x, y: weight / unit * potts_x(x / unit, y / dual),
        lambda x, y: weight / dual * potts_y(x / unit, y / dual),
    )
    f = 5 * weight / unit**2 * sp.SquaredL2(unit * F.b)
    problem = sp.SaddleProblem(f, K, weight / dual**2 * sp.SquaredL2())
    result = steps_of(problem, 300, x0=unit * START["x0"], y0=np.zeros(2))
    x, y = result.x / unit, result.y / dual
    assert_allclose([5 * (x - F.b) + potts_x(x, y), y - potts_y(x, y)], 0, atol=1e-6)


def test_sizes_do_not_feed_on_the_iterate():
    M = np.array([[1.0, 2], [0, 1]])
    K = sp.Coupling(lambda x, y: M.T @ y, lambda x, y: M @ x - 1)
    result = steps_of(sp.SaddleProblem(K=K), 1000, x0=np.zeros(2), y0=np.zeros(2))
    assert_allclose([result.x, result.y], [[-1, 1], [0, 0]], atol=1e-2)


def test_a_run_that_circles_shortens_its_primal_steps():
    b = np.repeat([0.2, 0.8], 20) + 0.1 * np.random.default_rng(0).normal(size=40)
    G, gamma = sp.Gradient(b.shape), 0.01
    K = sp.Coupling(lambda d, y: 2 * (1 - d * y) * y, lambda d, y: 2 * (1 - d * y) * d).at(G)
    x = steps_of(sp.SaddleProblem(20 * sp.SquaredL2(b), K, gamma * sp.SquaredL2()), 2500, x0=b).x

    def energy(u):
        return 10 * np.sum((u - b) ** 2) + np.sum(2 * G(u) ** 2 / (2 * G(u) ** 2 + gamma))

    assert energy(x) < 1.2 * scipy.optimize.minimize(energy, b).fun < energy(b)


@pytest.fixture
def misled(monkeypatch):
    """Throw the ratio of the steps far off for a while, as movements that mislead would."""
    honest = ratios.Ratios.end

    def harmful(self, natural, spans, count):
        honest(self, natural, spans, count)
        if 20 <= count < 40:
            self.state["shifts"] = [0.0, -9.0]

    monkeypatch.setattr(ratios.Ratios, "end", harmful)


@pytest.mark.usefixtures("misled")
def test_a_harmful_change_of_steps_is_taken_back():
    objective, x0 = least_squares(*INTENSITIES), SIGNAL + 0.5
    expected = scipy.optimize.least_squares(lambda x: INTENSITIES[0](x) - INTENSITIES[2], x0).x
    for n in (30, 60, 90):
        assert objective(steps_of(objective, n, x0=x0).x) < objective(x0)
    assert_allclose(steps_of(objective, 1500, x0=x0).x, expected, atol=1e-5)


@pytest.mark.usefixtures("misled")
def test_a_harmful_change_is_taken_back_where_a_constraint_leaves_no_value():
    M, sizes = np.array([[1.0, 2], [0, 1]]), []
    N = sp.NonlinearMap(lambda x: M @ x, lambda x, y: M.T @ y)
    objective = sp.Linear([3.0, 4]) + sp.Point([1.0, 0.5]) @ N
    result = steps_of(objective, 2000, x0=np.zeros(2), callback=lambda r: sizes.append(r.x @ r.x))
    assert np.sum(np.array(sizes) > 1e5) <= 20
    assert_allclose(result.x, [0, 0.5], atol=1e-3)


def test_a_start_at_the_answer_with_the_value_zero_is_not_barred_from_leaving_it():
    sine = sp.NonlinearMap(np.sin, lambda x, y: np.cos(x) * y)
    result = quietly(sp.Linear([0.5, -0.3]) + sp.L1() @ sine, max_iter=2000)
    assert result.converged
    assert_allclose([result.x, result.y], [[0, 0], [-0.5, 0.3]], atol=1e-3)


def declared(out=1.0, unit=1.0, weight=1.0):
    constants = {"lipschitz": out / unit, "derivative_lipschitz": out / unit**2}
    sine = in_units(np.sin, lambda x, y: np.cos(x) * y, out, unit, **constants)
    objective = sp.SquaredL2(unit * np.array([1.0, 0.2])) / unit**2 + 0.5 / out * sp.L1() @ sine
    return sp.SaddleProblem.of(weight * objective, dual_bound=weight / out)


@pytest.mark.parametrize("units", UNITS[::2], ids=str)
def test_declared_constants_keep_their_claims_and_every_metric_meets_them(units, monkeypatch):
    used, change = [], adaptive.with_steps_times
    T, (out, unit, weight) = sp.default_method(declared(*units)), units
    assert T.certificate.claims == sp.modified_pdps(declared(*units)).certificate.claims != ()
    assert not T.covered
    monkeypatch.setattr(adaptive, "with_steps_times", lambda *a: used.append(a[1]) or change(*a))
    x = steps_of(T, 150).x / unit
    root = scipy.optimize.brentq(lambda t: t - 1 + 0.5 * np.cos(t), 0, 1)
    assert_allclose(x, [root, 0], atol=1e-6)
    assert len(used) > 5
    assert all(tau * (sigma * out**2 + weight) / unit**2 < 1 for tau, sigma in used)


def test_a_declared_convex_coupling_stays_covered_but_claims_no_rate():
    K = sp.Coupling(lambda x, y: x + y, lambda x, y: x - y, lipschitz=2, convex_concave=True)
    result = sp.solve(sp.SaddleProblem(F, K), y0=np.zeros(2), tol=1e-8)
    assert result.certificate.covered
    assert not any("gap" in claim for claim in result.certificate.claims)
    assert_allclose([result.x, result.y], [F.b / 3] * 2, atol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("out", "unit", "weight"), [(1.0, 1.0, 1.0), *UNITS[::2]])
def test_a_bilinear_saddle_is_covered_in_any_units(out, unit, weight, smooth):
    ridge = {"h" if smooth else "f": weight / unit**2 * sp.SquaredL2()}
    fit = weight / out**2 * sp.SquaredL2(out * INTENSITIES[2])
    problem = sp.SaddleProblem(K=out / unit * A, g_conj=fit.conjugate, **ridge)
    result = sp.solve(problem, tol=0, max_iter=150)
    assert result.certificate.covered
    assert_allclose(
        result.x / unit, np.linalg.solve(A.T @ A + np.eye(5), A.T @ INTENSITIES[2]), 1e-5
    )


def test_engines_agree():
    fused, plain = (steps_of(transmission(1e4), 40, engine=engine) for engine in ("fused", "array"))
    assert_allclose(fused.x, plain.x, rtol=1e-6)


@pytest.mark.parametrize("device", ["device1", "no_float64"])
def test_a_device_gives_the_answer_of_the_host(device):
    backend = Backend(strict, strict.Device(device))
    square = sp.NonlinearMap(lambda x: 1e3 * x * x, lambda x, y: 2e3 * x * y)

    def run(put):
        objective = sp.SquaredL2(put(1e3 * DENSITY)) @ square + sp.Box(0.5, 2)
        return steps_of(objective + 1e4 * sp.L1() @ sp.Gradient((12,)), 20, x0=put(np.ones(12))).x

    there = run(lambda array: backend.put(array, backend.widest))
    assert_allclose(to_host(there), run(np.asarray), atol=2e-3)


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (transmission(1e4), {}),
        (transmission(1e4), {"engine": "fused"}),
        (least_squares(valley, valley_jacobian, None), {"x0": [-1.2, 1]}),
        (least_squares(*INTENSITIES), {"x0": 1e-8 * SIGNAL}),
        (sp.SaddleProblem(5 * F, sp.Coupling(potts_x, potts_y), sp.SquaredL2()), START),
        (declared(), {}),
    ],
)
def test_a_checkpoint_continues_bit_for_bit(problem, start, tmp_path):
    for n in (1, 2, 7, 33, 120):
        resumed = steps_of(problem, n, checkpoint=tmp_path / "run", **start)
    assert_array_equal(resumed.x, steps_of(problem, 120, **start).x)
