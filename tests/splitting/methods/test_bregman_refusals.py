import numpy as np
import pytest
from numpy.testing import assert_array_equal

import splitting as sp
from tests.support.saddles import (
    START,
    STEPS,
    L,
    curve,
    curve_adjoint,
    game,
    potts_x,
    potts_y,
    quietly,
    saddle,
    steps_of,
)

N = sp.NonlinearMap(curve, curve_adjoint)
POTTS = sp.Coupling(potts_x, potts_y)


def begin(K, method=sp.modified_pdps, **start):
    return method(saddle(K), **STEPS).init(**(start or START))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: game(L).init([1.0, 0.0]), "`x0` has the entry 0, outside the domain .* Entropy"),
        (lambda: game(L).init(None, [2.0, -1.0]), "`y0` has the entry -1, outside the domain"),
        (lambda: game(1j * L, **STEPS).init(), "complex"),
        (lambda: sp.pdbs(saddle(L), J_x=sp.Entropy()), "SquaredL2.* no Bregman prox under Entropy"),
        (lambda: sp.pdbs(saddle(L), J_x=sp.Entropy), "`J_x` must be a generator"),
        (lambda: sp.pdbs(saddle(L), tau=-1, sigma=1), "`tau` must be positive"),
        (lambda: sp.pdbs(saddle(N), backtrack=False), "`lipschitz` of the nonlinear map"),
        (lambda: sp.nl_pdps(saddle(N), exact=True), "cannot backtrack"),
        (lambda: sp.modified_pdps(saddle(N), variant="other"), "`variant` is 'other'"),
        (lambda: saddle(curve), "`K` is a plain function"),
        (lambda: sp.Coupling(potts_x, None), "`grad_y` of the coupling must be a function"),
        (lambda: begin(sp.Coupling(lambda x, y: x[:1], potts_y)), r"`grad_x` .* shape \(1,\)"),
        (lambda: begin(sp.Coupling(potts_x, lambda x, y: 1.0)), r"`grad_y` .* shape \(\)"),
        (lambda: begin(sp.Coupling(potts_x, lambda x, y: None)), "`grad_y` .* returned None"),
        (
            lambda: begin(sp.Coupling(lambda xp, x, y: x[0], lambda xp, x, y: x, traced=True)),
            r"`grad_x` .* shape \(\)",
        ),
        (lambda: begin(sp.NonlinearMap(curve, lambda x, y: L)), "`adjoint_derivative` .* shape"),
        (lambda: begin(sp.NonlinearMap(np.diag, curve_adjoint)), "nonlinear map has shape"),
        (lambda: begin(np.ones((2, 3)) @ N), r"`value` .* returned shape \(2,\)"),
        (lambda: begin(sp.Coupling(potts_x, lambda x, y: L @ y), x0=np.ones(2)), "`y0`"),
        (lambda: begin(POTTS, sp.pdbs), "not affine in y.* `modified_pdps`"),
        (lambda: begin(POTTS, sp.pdbs, x0=np.zeros(2)), "not affine in y"),
        (lambda: begin(sp.Coupling(potts_x, potts_y, affine_in_y=True)), "not affine in y"),
    ],
)
def test_refused_before_the_first_step(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_curvature_that_shows_only_far_from_the_start_is_refused():
    K = sp.Coupling(lambda x, y: y, lambda x, y: x - np.maximum(y - 20, 0))
    T = sp.pdbs(sp.SaddleProblem(sp.SquaredL2([100.0]), K, sp.SquaredL2()), **STEPS)
    with pytest.raises(ValueError, match="not affine in y"):
        steps_of(T, 30)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda T: T.relaxed(0.5),
        lambda T: T.halpern(),
        lambda T: T.nesterov(),
        lambda T: T.averaged().relaxed(1.2),
        lambda T: T.averaged().inertial(0.1),
        lambda T: T @ T,
        lambda T: sp.convex_combination([T, T]),
    ],
)
def test_combinators_that_would_outdate_the_logarithms_are_refused(wrap):
    with pytest.raises(TypeError, match="moves the iterate"):
        steps_of(wrap(game(L, **STEPS)), 1)


def test_a_restart_from_the_mean_takes_its_logarithms():
    T = game(L, **STEPS)
    mean = steps_of(T, 3, average=True)
    expected = steps_of(T, 2, x0=mean.x, y0=mean.y, average=True)
    np.testing.assert_allclose(steps_of(T.averaged().restarted(3), 5).x, expected.x)
    underflowing = game(L, tau=1e4, sigma=1e-5).inertial(0.1)
    assert steps_of(underflowing.averaged().restarted(2), 9).status == "max_iter"


@pytest.mark.parametrize("method", [sp.pdbs, sp.modified_pdps])
@pytest.mark.parametrize("engine", ["array", "fused"])
def test_nan_ends_the_run_with_the_last_finite_iterate(method, engine):
    def spoiled(x, y):
        return curve_adjoint(x, y) * (np.nan if x[0] > 1.4 else 1)

    result = quietly(
        method(saddle(sp.Coupling(spoiled, lambda x, y: curve(x))), **STEPS), engine=engine, **START
    )
    expected = steps_of(method(saddle(N), **STEPS), result.iterations, engine=engine, **START)
    assert result.status == "diverged"
    assert result.iterations > 0
    np.testing.assert_allclose([result.x, result.y], [expected.x, expected.y], atol=1e-14)


def test_nan_that_no_step_avoids_ends_a_backtracking_run():
    result = quietly(sp.pdbs(saddle(sp.NonlinearMap(curve, lambda x, y: np.nan * y))), **START)
    assert result.status == "diverged"
    assert_array_equal(result.x, START["x0"])


def test_functions_that_overwrite_their_arguments_do_no_harm():
    def careless(x, y):
        result = potts_x(x, y)
        x[:], y[:] = np.nan, np.nan
        return result

    runs = [
        steps_of(sp.modified_pdps(saddle(K), **STEPS), 5, **START)
        for K in (POTTS, sp.Coupling(careless, potts_y))
    ]
    assert_array_equal(runs[0].x, runs[1].x)
