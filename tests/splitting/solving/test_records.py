import math

import matplotlib.pyplot as plt
import numpy as np
import pytest

import splitting as sp

B = np.tri(12) + 0.1 * np.random.default_rng(0).normal(size=(12, 12))
OBJECTIVE = sp.SquaredL2(B) + 0.1 * sp.L21() @ sp.Gradient(B.shape)
METHODS = {
    "default": lambda: OBJECTIVE,
    "relaxed": lambda: sp.chambolle_pock(OBJECTIVE).relaxed(1.5),
    "sampled": lambda: sp.spdhg(OBJECTIVE + sp.L1() @ sp.Gradient(B.shape), seed=1),
}


@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize("name", METHODS)
def test_records_are_the_iterates_at_the_checks(name, engine):
    options = {"tol": 0, "max_iter": 25, "check_every": 10, "engine": engine}
    result = sp.solve(METHODS[name](), record={"x": lambda x: x}, **options)
    every = [snapshot.x for snapshot in sp.iterate(METHODS[name](), **options)]
    assert [check.iteration for check in result.history] == [10, 20, 25]
    np.testing.assert_allclose(result.records["x"], [every[k] for k in (9, 19, 24)], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 120}])
def test_a_function_that_writes_into_x_changes_neither_the_run_nor_other_records(options):
    result = sp.solve(OBJECTIVE, record={"a": lambda x: x.fill(7), "value": OBJECTIVE}, **options)
    plain = sp.solve(OBJECTIVE, **options)
    np.testing.assert_array_equal(result.x, plain.x)
    assert result.records["value"][-1] == OBJECTIVE(plain.x)
    assert len(result.records["value"]) == len(result.history) > 1
    assert plain.records == {}


def test_records_are_thinned_with_the_history():
    count = iter(range(1, 10_000))
    T = sp.forward_backward(sp.SquaredL2([1.0, 2.0]) + sp.L1())
    result = sp.solve(T, tol=0, max_iter=2100, check_every=1, record={"k": lambda x: next(count)})
    assert len(result.history) < 2100
    assert result.records["k"] == tuple(check.iteration for check in result.history)


def test_a_continued_run_has_nan_for_the_checks_before_it(tmp_path):
    options = {"tol": 0, "checkpoint": tmp_path / "run.npz", "record": {"value": OBJECTIVE}}
    sp.solve(OBJECTIVE, max_iter=50, **options)
    result = sp.solve(OBJECTIVE, max_iter=100, **options)
    before, last = result.records["value"]
    assert math.isnan(before)
    assert last == OBJECTIVE(result.x)


def test_several_unknowns_arrive_as_a_tuple():
    u, v = sp.unknowns(2, 3)
    objective = sp.SquaredL2([1.0, 2.0]) @ u + sp.SquaredL2([3.0, 4.0, 5.0]) @ v
    result = sp.solve(objective, record={"last": lambda x: x[1][2]})
    assert result.records["last"][-1] == pytest.approx(5, rel=1e-3)


def test_plot_gives_each_record_of_numbers_a_panel():
    record = {"value": OBJECTIVE, "x": lambda x: x, "top": np.max}
    result = sp.solve(OBJECTIVE, record=record, check_every=10)
    drawn = result.plot().figure.axes
    assert [ax.get_ylabel() for ax in drawn] == ["relative residual", "value", "top"]
    np.testing.assert_array_equal(drawn[1].lines[0].get_ydata(), result.records["value"])
    own = plt.subplots()[1]
    assert result.plot(own, record="top", color="k") is own
    np.testing.assert_array_equal(own.lines[0].get_ydata(), result.records["top"])
    with pytest.raises(ValueError, match="must hold real numbers"):
        result.plot(record="x")
    with pytest.raises(TypeError, match="record='top'"):
        result.plot("top")
    plt.close("all")


def test_plot_says_where_a_record_is_not_finite():
    result = sp.solve(OBJECTIVE, tol=0, max_iter=100, record={"value": lambda x: math.inf})
    assert result.plot(record="value").get_title("right") == "not finite at 2 of 2 checks"
    plt.close("all")


@pytest.mark.parametrize("record", [OBJECTIVE, [np.max], {"value": 1.0}])
def test_anything_but_named_functions_is_refused(record):
    with pytest.raises(TypeError, match="of x"):
        sp.solve(OBJECTIVE, record=record)
