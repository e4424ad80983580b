"""`Manifold`: a geometry, written once as formulas on arrays of points."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from operators.foundation.bounds import Origin
from operators.foundation.display import call_text
from spaces.arrays.backend import (
    Array,
    Backend,
    Namespace,
    Shape,
    copy,
    dtype_of,
    is_complex,
    like,
    namespace,
    shape_of,
    to_host,
)
from spaces.arrays.inputs import as_array, as_finite, as_number, as_shape
from spaces.distributed.scattered import layout_of
from spaces.graph.nodes import Node
from spaces.graph.routine import Author, Routine, traced_or_called
from spaces.trust import attributes, built_in, is_built_in

# How far a point may be off and count as rounded. Double precision may hold data that were single.
_SLACK = {"float32": 1e-4, "float64": 1e-6}
_CLEAN = 4  # Roundings.


@built_in
class Manifold(abc.ABC):
    """A Riemannian manifold whose points, and tangent vectors, fill the last axes of an array.

    Its methods take whole arrays of points, and broadcast over the axes before those.

    To write your own, subclass it with `point_shape` and the four formulas. These get arrays of one
    shape. A formula that never branches on values is traced and fused.

    Attributes:
        point_shape: The shape of one point: (3,) for three numbers, and () for one.
        hadamard: Whether it is complete and simply connected, with no positive curvature.
        curvature: A bound on the size of the sectional curvature, which is 0 only if it is flat.
    """

    if TYPE_CHECKING:

        @property
        def point_shape(self) -> Shape: ...
        @property
        def hadamard(self) -> bool: ...
        @property
        def curvature(self) -> float: ...

    else:
        hadamard = False
        curvature = 1.0

    def exp(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Follow a geodesic.

        Args:
            x: Where it starts.
            v: Its velocity, a tangent vector at x.

        Returns:
            Where it is at time 1.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        return self.moved(*self._arguments({"x": x}, {"v": v}))

    def log(self, x: ArrayLike, p: ArrayLike) -> Array:
        """Find the direction from one point to another.

        Args:
            x: The start.
            p: The end.

        Returns:
            The shortest tangent vector v at x with exp(x, v) = p.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        return self.towards(*self._arguments({"x": x, "p": p}))

    def transport(self, x: ArrayLike, p: ArrayLike, v: ArrayLike) -> Array:
        """Carry a tangent vector in parallel along a geodesic.

        Args:
            x: The start.
            p: The end.
            v: A tangent vector at x.

        Returns:
            The tangent vector at p.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        return self.carried(*self._arguments({"x": x, "p": p}, {"v": v}))

    def inner(self, x: ArrayLike, u: ArrayLike, v: ArrayLike) -> Array:
        """Take the inner product of two tangent vectors.

        Args:
            x: The point.
            u: A tangent vector at x.
            v: Another.

        Returns:
            One number for each point.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        return self.pairing(*self._arguments({"x": x}, {"u": u, "v": v}))

    def distance(self, x: ArrayLike, p: ArrayLike) -> Array:
        """Measure the shortest geodesic between two points.

        Args:
            x: The start.
            p: The end.

        Returns:
            One length for each pair of points.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        x, p = self._arguments({"x": x, "p": p})
        return self.length(x, self.towards(x, p))

    def geodesic(self, x: ArrayLike, p: ArrayLike, t: float) -> Array:
        """Interpolate along the shortest geodesic.

        Args:
            x: The point at time 0.
            p: The point at time 1.
            t: The time.

        Returns:
            The point at that time.

        Raises:
            ValueError: A point is off the manifold, or the shapes do not broadcast.
        """
        x, p = self._arguments({"x": x, "p": p})
        return self.between(x, p, as_number(t, "t"))

    # What a subclass writes. Arguments are clean arrays of one shape, perhaps symbolic ones.

    @abc.abstractmethod
    def exp_formula(self, xp: Namespace, x: Array, v: Array) -> Array:
        """Define `exp`, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: Points.
            v: Tangent vectors at x.

        Returns:
            The new points, put back on the manifold so that rounding errors do not add up.
        """

    @abc.abstractmethod
    def log_formula(self, xp: Namespace, x: Array, p: Array) -> Array:
        """Define `log`, in a subclass. Where there are several shortest geodesics, choose one.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: The starts.
            p: The ends.

        Returns:
            Tangent vectors at x.
        """

    @abc.abstractmethod
    def transport_formula(self, xp: Namespace, x: Array, p: Array, v: Array) -> Array:
        """Define `transport`, in a subclass, along the geodesic that `log_formula` chooses.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: The starts.
            p: The ends.
            v: Tangent vectors at x.

        Returns:
            Tangent vectors at p.
        """

    @abc.abstractmethod
    def inner_formula(self, xp: Namespace, x: Array, u: Array, v: Array) -> Array:
        """Define `inner`, in a subclass.

        Args:
            xp: The array namespace, to use in place of `np`.
            x: Points.
            u: Tangent vectors at x.
            v: Others.

        Returns:
            The inner products, without the axes of a point.
        """

    def flaws(self, x: np.ndarray, slack: float) -> Mapping[str, np.ndarray]:
        """Say which data to refuse, in a subclass.

        Args:
            x: Would-be points, as a NumPy array.
            slack: The share by which a point may be off the manifold.

        Returns:
            A dict with an entry for each way of being off. A key completes the sentence "This point
            …", and a value has one truth value for each point.
        """
        return {}

    # What the library calls: the formulas, traced where they can be, with broadcasting.

    def moved(self, x: Array, v: Array) -> Array:
        return self._run("exp", self.exp_formula, x, v)

    def towards(self, x: Array, p: Array) -> Array:
        return self._run("log", self.log_formula, x, p)

    def carried(self, x: Array, p: Array, v: Array) -> Array:
        return self._run("transport", self.transport_formula, x, p, v)

    def pairing(self, x: Array, u: Array, v: Array) -> Array:
        return self._run("inner product", self.inner_formula, x, u, v, is_number=True)

    def between(self, x: Array, p: Array, t: Array) -> Array:
        """Return `geodesic`, for one t or one for each point."""
        return self.moved(x, self.scaled(t, self.towards(x, p)))

    def length(self, x: Array, *vectors: Array) -> Array:
        """Return the joint length of some tangent vectors at each point."""
        first, *rest = (self.pairing(x, v, v) for v in vectors)
        xp = namespace(first)
        return xp.sqrt(xp.abs(sum(rest, first)))  # Rounding can make a square negative.

    def scaled(self, factor: Array, v: Array) -> Array:
        """Return v times a number, or times one number for each point."""
        return (
            factor[(..., *[None] * len(self.point_shape))] * v if shape_of(factor) else factor * v
        )

    def grid_of(self, shape: Shape) -> Shape:
        """Return the axes of an array of points that come before those of a point."""
        return shape[: len(shape) - len(self.point_shape)]

    def _run(
        self, what: str, formula: Callable[..., Array], *args: Array, is_number: bool = False
    ) -> Array:
        args = broadcast(*args)
        shape = self.grid_of(shape_of(args[0])) if is_number else shape_of(args[0])
        if is_built_in(self):
            return formula(namespace(args[0]), *args)
        routine = Routine(
            lambda *arrays: formula(namespace(arrays[0]), *arrays),
            (id(self), what),
            f"the {what} of {self!r}",
            "it is not written as a formula",
            Author.USER,
        )
        if not isinstance(args[0], Node):
            return routine(*args, shape=shape)
        result = traced_or_called(formula, routine, *args, shape=shape)
        # The call will say what is wrong with the shape.
        return result if shape_of(result) == shape else routine(*args, shape=shape)

    # Checks.

    @property
    def origin(self) -> Origin:
        """How the traits are known."""
        return Origin.PROVED if is_built_in(self) else Origin.DECLARED

    def matches(self, other: "Manifold") -> bool:
        """Say whether two objects stand for the same manifold."""
        ours, theirs = attributes(self), attributes(other)
        is_alike = type(self) is type(other) and ours.keys() == theirs.keys()
        return is_alike and all(
            ours[name] is theirs[name] or np.array_equal(ours[name], theirs[name])  # type: ignore[arg-type]
            for name in ours
        )

    def shaped(self, value: object, name: str) -> Array:
        """Return a real array that ends in the axes of a point, or refuse it."""
        x, own = as_array(value, name), self.point_shape
        if layout_of(x) is not None:
            raise TypeError(f"`{name}` is spread over MPI ranks, but manifolds run in one process.")
        if is_complex(x):
            raise TypeError(
                f"`{name}` is complex, but points of {self!r} are real. For the phase of complex "
                f"data, pass `np.angle({name})` with `Circle()`."
            )
        if x.shape[max(x.ndim - len(own), 0) :] != own:
            raise ValueError(
                f"`{name}` has shape {x.shape}, but a point of {self!r} has shape {own} and fills "
                "the last axes. Check the dimension, or use `np.moveaxis`."
            )
        return x

    def points(self, value: object, name: str, advice: str = "") -> Array:
        """Return points with their rounding errors taken out, or refuse the first that is off."""
        x = self.shaped(value, name)
        on_host, dtype = to_host(x), dtype_of(x)
        is_finite = np.isfinite(on_host).reshape(*self.grid_of(x.shape), -1).all(axis=-1)
        self._refuse({"has NaN or infinite entries": ~is_finite}, name, advice)
        if not _any(self.flaws(on_host, _CLEAN * float(np.finfo(dtype).eps))):
            return x
        self._refuse(self.flaws(on_host, _SLACK[dtype.name]), name, advice)
        return Backend.of(x).put(self.moved(on_host, np.zeros_like(on_host)), dtype)

    def _refuse(self, flaws: Mapping[str, np.ndarray], name: str, advice: str) -> None:
        if not _any(flaws):
            return
        is_off = functools.reduce(np.logical_or, flaws.values())
        index = tuple(map(int, np.argwhere(is_off)[0]))
        flaw = next(text for text, found in flaws.items() if np.asarray(found)[index])
        if not index:
            raise ValueError(f"`{name}` is no point of {self!r}: it {flaw}.")
        raise ValueError(
            f"`{name}` is off {self!r} at {np.count_nonzero(is_off)} of {is_off.size} points. The "
            f"first, at index {index}, {flaw}. {advice}".rstrip()
        )

    def _arguments(
        self, points: Mapping[str, object], vectors: Mapping[str, object] | None = None
    ) -> list[Array]:
        require_manifold(self)
        given = {name: self.points(x, name) for name, x in points.items()}
        given |= {
            name: as_finite(self.shaped(v, name), name) for name, v in (vectors or {}).items()
        }
        try:
            np.broadcast_shapes(*map(shape_of, given.values()))
        except ValueError:
            shapes = ", ".join(f"`{name}` {shape_of(a)}" for name, a in given.items())
            raise ValueError(f"These shapes do not broadcast together: {shapes}.") from None
        leading = max(given.values(), key=lambda array: array.ndim)
        return [like(array, leading) for array in given.values()]

    def __repr__(self) -> str:
        return call_text(self)


def _any(flaws: Mapping[str, np.ndarray]) -> bool:
    return any(np.any(found) for found in flaws.values())


def require_manifold(M: object) -> None:
    """Refuse anything but a manifold that says how large its points are."""
    if isinstance(M, type) and issubclass(M, Manifold):
        raise TypeError(f"`{M.__name__}` is a class; call it, as in `Circle()` or `Sphere(2)`.")
    if not isinstance(M, Manifold):
        raise TypeError(
            f"The first argument must be a manifold, such as `Sphere(2)`, not {type(M).__name__}."
        )
    shape = getattr(M, "point_shape", None)
    if not isinstance(shape, tuple) or as_shape(shape, "point_shape") != shape:
        raise TypeError(
            f"{type(M).__name__} needs the attribute `point_shape`, a tuple: (3,) for a vector of "
            "three numbers, and () for one number."
        )


def broadcast(*arrays: Array) -> tuple[Array, ...]:
    """Return the arrays with one shape; all are symbolic if one is."""
    shape = np.broadcast_shapes(*map(shape_of, arrays))
    if (graph := next((a.graph for a in arrays if isinstance(a, Node)), None)) is not None:
        return tuple(graph.expand(a, shape, graph.real) for a in arrays)
    return tuple(
        a if a.shape == shape else copy(namespace(a).broadcast_to(a, shape)) for a in arrays
    )


def truths(mask: np.ndarray, x: Array) -> Array:
    """Return truth values from the host, ready for `where` beside `x`."""
    return x.lifted(mask) if isinstance(x, Node) else Backend.of(x).put(mask, mask.dtype)


def tiny(x: Array) -> float:
    """Return a number so small that it only keeps a quotient from being 0/0."""
    return float(np.finfo(dtype_of(x)).tiny)
