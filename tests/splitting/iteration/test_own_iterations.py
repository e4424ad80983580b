"""Iterations and combinators written with `advance`, against plain loops."""

import dataclasses
import math

import array_api_strict as xs
import attrs
import numpy as np
import pytest

import splitting as sp
from splitting.testing import ConformanceError, check_iteration
from tests.support.own_space import Nodals, Observe, Pull, definite

pytestmark = pytest.mark.filterwarnings("ignore::splitting.UncertifiedWarning")

rng = np.random.default_rng(0)
K, B, X0 = rng.standard_normal((9, 5)), rng.standard_normal(9), rng.standard_normal(5)
H, F, TAU = sp.SquaredL2(B) @ K, 0.5 * sp.L1(), 1 / np.linalg.norm(K, 2) ** 2
IMAGE = rng.standard_normal((8, 9))
TV = sp.SquaredL2(IMAGE) + 0.3 * sp.L21() @ sp.Gradient(IMAGE.shape)


class HeavyBall(sp.Iteration):
    def __init__(self, step, beta):
        self.step, self.beta = step, beta  # The first hides a method, as users' names will.

    def remember(self, z):
        return {"velocity": 0}

    def advance(self, z, memory):
        velocity = self.beta * memory["velocity"] - self.step * H.gradient(z)
        return z + velocity, {"velocity": velocity}


@attrs.frozen
class Fista(sp.Iteration):
    sqrt: object

    def remember(self, z):
        return {"before": z, "t": 1.0}

    def advance(self, z, memory):
        t = (1 + self.sqrt(1 + 4 * memory["t"] ** 2)) / 2
        v = z + (memory["t"] - 1) / t * (z - memory["before"])
        return F.prox(v - TAU * H.gradient(v), TAU), {"before": z, "t": t}


class BarzilaiBorwein(sp.Iteration):
    def remember(self, z):
        return {"g": H.gradient(z), "tau": TAU}

    def advance(self, z, memory):
        new = z - memory["tau"] * memory["g"]
        g = K.T @ (K @ new - B)
        tau = np.sum((new - z) ** 2) / np.maximum(np.dot(new - z, g - memory["g"]), 1e-300)
        return new, {"g": g, "tau": tau}


class Cyclic(sp.Iteration):
    def remember(self, z):
        return {"k": 0, "first": float(z[0])}

    def advance(self, z, memory):
        i = memory["k"] % 5
        z[i] -= K[:, i] @ (K @ z - B) / (K[:, i] @ K[:, i])
        memory["k"] += 1
        return z, memory


class Aliased(sp.Iteration):
    def advance(self, z, memory):
        same, other = z, z.copy()
        z *= 0.5
        return (same + other) / 2, memory


def looped(T, z, steps):
    memory = T.remember(z)
    z = z.copy()
    for _ in range(steps):
        z, memory = T.advance(z, memory)
    return z


TRACED = [HeavyBall(TAU, 0.4), Fista(np.sqrt), BarzilaiBorwein(), Aliased()]
CALLED = [Fista(math.sqrt), Cyclic()]
OWN = pytest.mark.parametrize("T", TRACED + CALLED, ids=lambda T: type(T).__name__)


@OWN
@pytest.mark.parametrize("engine", ["array", "fused"])
def test_a_run_is_the_plain_loop(T, engine):
    start = X0.copy()
    result = sp.solve(T, start, tol=0, max_iter=9, engine=engine)
    np.testing.assert_allclose(result.x, looped(T, X0, 9), atol=1e-12)
    np.testing.assert_array_equal(start, X0)
    check_iteration(T, X0)


@OWN
def test_a_checkpoint_holds_the_memory(T, tmp_path):
    for steps in 4, 9:
        continued = sp.solve(T, X0, tol=0, max_iter=steps, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(continued.x, sp.solve(T, X0, tol=0, max_iter=9).x)


def test_a_checkpoint_knows_another_coefficient(tmp_path):
    sp.solve(HeavyBall(TAU, 0.4), X0, tol=0, max_iter=4, checkpoint=tmp_path / "run.npz")
    with pytest.warns(UserWarning, match="another method"):
        sp.solve(HeavyBall(TAU, 0.2), X0, tol=0, max_iter=9, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize("T", [TRACED[0], Fista(np.sqrt), *CALLED], ids=lambda T: type(T).__name__)
def test_a_restart_asks_for_the_first_memory_again(T):
    result = sp.solve(T.restarted(every=3), X0, tol=0, max_iter=8)
    np.testing.assert_allclose(result.x, looped(T, looped(T, looped(T, X0, 3), 3), 2), atol=1e-12)


def test_it_stops_at_the_solution():
    result = sp.solve(HeavyBall(TAU, 0.4), X0, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.lstsq(K, B)[0], atol=1e-7)
    assert sp.solve(HeavyBall(1e-9, 0.0), X0, max_iter=300).status == "max_iter"
    assert sp.solve(HeavyBall(9 * TAU, 0.0), X0).status == "diverged"


def test_the_spectral_radius_of_the_heavy_ball():
    low, *_, high = np.linalg.eigvalsh(K.T @ K) ** 0.5
    rate = (high - low) / (high + low)
    radius = sp.spectral_radius(HeavyBall(4 / (high + low) ** 2, rate**2), X0)
    assert radius == pytest.approx(rate, rel=1e-5)


class PrimalDual(sp.Iteration):
    def __init__(self, b):
        self.f, self.g, self.L = sp.SquaredL2(b), 0.3 * sp.L21(), sp.Gradient(b.shape)

    def advance(self, z, memory):
        x, y = z
        new = self.f.prox(x - 0.3 * self.L.H(y), 0.3)
        return (new, self.g.conjugate.prox(y + 0.4 * self.L(2 * new - x), 0.4)), memory


def test_blocks_come_from_the_start_and_fuse_like_the_preset():
    preset = sp.chambolle_pock(TV, tau=0.3, sigma=0.4)
    wanted, T = sp.solve(preset, tol=0, max_iter=6), PrimalDual(IMAGE)
    x0, y0 = np.zeros((8, 9)), np.zeros((2, 8, 9))
    state = T.init(x0, y0, engine="fused")
    assert not [node for node in state.graph if node.op == "call"]
    apart, whole = sp.solve(T, x0, y0, tol=0, max_iter=6), sp.solve(T, (x0, y0), tol=0, max_iter=6)
    for found in (apart.x, apart.y), whole.x, whole.z:
        np.testing.assert_allclose(found[0], wanted.x, atol=1e-13)
        np.testing.assert_allclose(found[1], wanted.y, atol=1e-13)
    for result in apart, whole:
        np.testing.assert_allclose(
            sp.solve(T, result, tol=0, max_iter=1).z[1], T(result.z)[1], atol=1e-13
        )
    mixed = sp.solve(T.relaxed(1.5) @ preset, tol=0, max_iter=2)
    same = sp.solve(preset.relaxed(1.5) @ preset, tol=0, max_iter=2)
    np.testing.assert_allclose(mixed.x, same.x, atol=1e-13)


def test_it_runs_on_a_device_in_single_precision():
    def put(array):
        return xs.asarray(array.astype(np.float32), device=xs.Device("device1"))

    start = np.zeros((8, 9)), np.zeros((2, 8, 9))
    result = sp.solve(PrimalDual(put(IMAGE)), *map(put, start), tol=0, max_iter=6)
    assert (result.x.device, result.x.dtype) == (xs.Device("device1"), xs.float32)
    wanted = sp.solve(PrimalDual(IMAGE), *start, tol=0, max_iter=6).x
    np.testing.assert_allclose(
        np.from_dlpack(result.x.to_device(xs.Device("CPU_DEVICE"))), wanted, atol=1e-5
    )


@dataclasses.dataclass
class Relax(sp.Iteration):
    T: object
    rho: float

    def advance(self, z, memory):
        return z + self.rho * (self.T(z) - z), memory


class RelaxInTurns(Relax):
    def remember(self, z):
        return {"k": 0}

    def advance(self, z, memory):
        return z + (self.rho if memory["k"] % 2 else 1.0) * (self.T(z) - z), {"k": memory["k"] + 1}


class Reporting(Relax):
    reports_inner = True


def enclosed(T, rho):
    class Enclosed(sp.Iteration):
        def advance(self, z, memory):
            return (1 - rho) * z + rho * T(T(z)), memory

    return Enclosed()


@pytest.mark.parametrize("combinator", [Relax, RelaxInTurns, Reporting, enclosed])
@pytest.mark.parametrize("method", [sp.chambolle_pock, sp.pd3o])
def test_a_combinator_takes_blocks_and_the_stopping_test_from_its_operator(combinator, method):
    T = method(TV)
    result, wanted = sp.solve(combinator(T, 1.2), tol=1e-6), sp.solve(TV, tol=1e-9)
    assert result.converged and result.y.shape == (2, 8, 9)
    np.testing.assert_allclose(result.x, wanted.x, atol=1e-4)


@pytest.mark.parametrize("combinator", [Relax, RelaxInTurns])
def test_short_steps_inside_a_combinator_do_not_pass_for_convergence(combinator):
    stiff = np.array([1.0, 1e-7]) * sp.SquaredL2([1.0, 1e3])
    T = sp.forward_backward(sp.Problem(h=stiff), tau=1.0)
    assert sp.solve(combinator(T, 1.2), max_iter=500, tol=1e-3).status == "max_iter"


def test_a_reporting_combinator_equals_the_built_in_one_also_around_memory():
    T = sp.chambolle_pock(TV).inertial(0.2)
    ours, theirs = (sp.solve(S, tol=0, max_iter=7) for S in (T.relaxed(1.1), Reporting(T, 1.1)))
    np.testing.assert_array_equal(ours.x, theirs.x)
    with pytest.raises(TypeError, match="memory"):
        sp.solve(enclosed(T, 1.0))


def test_an_operator_inside_a_new_method_is_not_taken_for_its_problem():
    J = sp.proximal_point(F, 1 / TAU)

    class ForwardBackward(sp.Iteration):
        def advance(self, z, memory):
            return J(z - TAU * H.gradient(z)), memory

    result = sp.solve(ForwardBackward(), X0, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, sp.solve(H + F, tol=1e-9).x, atol=1e-6)


def test_a_combinator_on_vectors_that_are_no_arrays():
    V = Nodals(definite(np.random.default_rng(1), 5))
    T = sp.chambolle_pock(sp.Problem(Pull(V, X0), sp.L1(B), Observe(V, K)))
    result = sp.solve(Relax(T, 1.5), tol=1e-7)
    np.testing.assert_allclose(result.x.values, sp.solve(T, tol=1e-9).x.values, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda T: T,
        lambda T: T.relaxed(1.4),
        lambda T: T @ T.relaxed(0.5),
        lambda T: sp.convex_combination([T, T.reflected()]),
        lambda T: T.corrected(),
        lambda T: T.assuming("a theorem", {}),
    ],
)
def test_a_call_is_one_step_from_all_blocks(make):
    T = make(sp.chambolle_pock(TV))
    z = (IMAGE, np.stack([IMAGE, -IMAGE]))
    state = T.step(T.init(*z))
    for found, cell in zip(T(z), state.point, strict=True):
        np.testing.assert_allclose(found, state.machine.buffer(cell), atol=1e-13)
    np.testing.assert_allclose((2 * T(z) - T(z))[0], T(z)[0])


@pytest.mark.parametrize(
    "T", [sp.fista(H + F), sp.malitsky_tam(H + F), sp.default_method(TV), TRACED[0]]
)
def test_an_operator_with_memory_cannot_be_called(T):
    with pytest.raises(TypeError, match="memory"):
        T(X0)


def test_the_result_holds_the_blocks_that_are_neither_x_nor_y():
    T = sp.pd3o(sp.Problem(F, sp.L1(), sp.Gradient(5), H))
    result = sp.solve(T, tol=1e-10)
    assert result.z[0] is result.x and result.z[1] is result.y
    np.testing.assert_allclose(result.z[2], H.gradient(result.x), atol=1e-8)
    for moved in T(result.z) - result.z:
        np.testing.assert_allclose(moved, 0, atol=1e-8)


def test_a_declared_certificate_says_so_and_holds_only_for_its_own_metric():
    T = HeavyBall(TAU, 0.4)
    assert not T.covered and "assuming" in T.certificate.advice
    good = T.assuming("Polyak's theorem", {"β < 1": np.True_})
    assert good.covered and good.restarted().covered and "declared" in repr(good.certificate)
    assert not good.relaxed(1.5).covered
    assert T.assuming("Polyak's theorem", {"β < 1": False}).certificate.failures == ["β < 1"]
    with pytest.raises(TypeError, match="True or False"):
        T.assuming("a theorem", {"β < 1": 0.4})
    S = sp.forward_backward(H + F).assuming("a theorem", {})
    assert not S.varying(lambda k: 0.1 / TAU, until=3).covered


class Counting(sp.Iteration):
    k = 0

    def advance(self, z, memory):
        self.k += 1
        return z + (1.0 if self.k > 4 else 0.0), memory


def test_state_outside_memory_is_honoured_in_a_run_and_fails_the_check():
    np.testing.assert_array_equal(sp.solve(Counting(), [0.0], tol=0, max_iter=7).x, [3.0])
    with pytest.raises(ConformanceError, match="memory"):
        check_iteration(Counting(), [0.0])


def test_random_numbers_are_drawn_in_every_step():
    draws = np.random.default_rng(0)

    class Noisy(sp.Iteration):
        def advance(self, z, memory):
            return 0 * z + draws.standard_normal(3), memory

    assert len({r.x[0] for r in sp.iterate(Noisy(), np.zeros(3), tol=0, max_iter=5)}) == 5


@pytest.mark.parametrize(
    ("advance", "first", "words"),
    [
        (lambda z, m: z / 2, {}, "pair"),
        (lambda z, m: (z[:2], m), {}, "shape"),
        (lambda z, m: (z, {"new": z}), {}, "remember"),
        (lambda z, m: (z, m), {"past": []}, "list"),
        (lambda z, m: (z, m), None, "dict"),
        (lambda z, m: (z, {"v": z}), {"v": np.zeros(2)}, "shape"),
        (lambda z, m: (1j * z, m), {}, "omplex"),
    ],
)
def test_a_slip_is_explained(advance, first, words):
    members = {"advance": lambda self, z, m: advance(z, m), "remember": lambda self, z: first}
    with pytest.raises((TypeError, ValueError), match=words):
        sp.solve(type("Slip", (sp.Iteration,), members)(), X0, max_iter=3)


def test_explain_says_what_keeps_a_step_from_fusing():
    T = sp.chambolle_pock(TV)
    assert "Not fused" not in Relax(T, 1.2).explain()
    assert "Not fused: `RelaxInTurns.advance`" in RelaxInTurns(T, 1.2).explain()


def test_changed_data_inside_a_combinator_are_noticed():
    matrix = K.copy()
    T = Relax(sp.forward_backward(sp.SquaredL2(B) @ matrix), 1.2)
    matrix *= 5
    with pytest.raises(ValueError, match="changed"):
        sp.solve(T)


@pytest.mark.parametrize(
    "weight",
    [
        lambda z, k: {0: 0.5, 3: 0.9}.get(k, 0.1),
        lambda z, k: 0.9 if k in {2, 3} else 0.1,
        lambda z, k: 0.5 if np.isscalar(k) else 0.0,
        lambda z, k: 0.5 if isinstance(z, np.ndarray) else 0.499,
    ],
)
def test_a_branch_that_a_symbol_would_miss_is_not_traced(weight):
    class Branching(sp.Iteration):
        def remember(self, z):
            return {"k": 0}

        def advance(self, z, memory):
            return z - weight(z, memory["k"]) * (z - 1), {"k": memory["k"] + 1}

    result = sp.solve(Branching(), X0, tol=0, max_iter=6)
    np.testing.assert_allclose(result.x, looped(Branching(), X0, 6), atol=1e-14)


class Capped(sp.Iteration):
    T = sp.chambolle_pock(TV)

    def advance(self, z, memory):
        move = self.T(z) - z
        length = np.linalg.norm(move)
        return np.where(length > 1, z + move / length, np.maximum(z + move, -9)), memory


def test_numpy_takes_a_tuple_of_blocks_as_one_vector():
    T = Capped()
    x, y = np.zeros((8, 9)), np.zeros((2, 8, 9))
    for _ in range(12):
        u, v = T.T((x, y))
        length = max(np.sqrt(np.sum((u - x) ** 2) + np.sum((v - y) ** 2)), 1)
        x, y = x + (u - x) / length, y + (v - y) / length
    result = sp.solve(T, tol=0, max_iter=12)
    np.testing.assert_allclose(result.x, x, atol=1e-13)
    assert "Not fused" not in T.explain()
    z, square = result.z, np.sum(x * x) + np.sum(y * y)
    assert [np.vdot(z, z), np.dot(z, z), np.sum(z * z)] == pytest.approx([square] * 3)


@pytest.mark.parametrize("T", [Capped(), Capped.T, sp.admm(TV)], ids=["own", "sweep", "admm"])
def test_all_blocks_of_a_result_are_a_start(T):
    first = sp.solve(T, tol=0, max_iter=3)
    ours, wanted = (sp.solve(T, start, tol=0, max_iter=3) for start in (first.z, first))
    np.testing.assert_array_equal(ours.x, wanted.x)
    np.testing.assert_array_equal(ours.y, wanted.y)
