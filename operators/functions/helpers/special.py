"""Scalar equations, solved in a fixed number of steps so that they can be traced."""

from spaces.arrays.backend import Array, Namespace


def positive_root(xp: Namespace, p: Array, q: Array) -> Array:
    """Return the root x ≥ 0 of x² − px − q = 0, for q ≥ 0, without cancellation at p < 0."""
    large = (xp.abs(p) + xp.sqrt(p * p + 4 * q)) * 0.5
    return xp.where(p >= 0, large, q / xp.where(large > 0, large, 1.0))


def softplus(xp: Namespace, z: Array) -> Array:
    """Return log(1 + eᶻ) without overflow."""
    return xp.maximum(z, 0.0) + xp.log1p(xp.exp(-xp.abs(z)))


def sigmoid(xp: Namespace, z: Array) -> Array:
    """Return 1/(1 + e⁻ᶻ) without overflow."""
    small = xp.exp(-xp.abs(z))
    return xp.where(z >= 0, 1.0, small) / (1 + small)


def log_omega(xp: Namespace, z: Array, steps: int = 3) -> Array:
    """Return the q with q + e^q = z: the logarithm of Wright's ω(z).

    Newton's method starts from an approximation to Lambert's W that is good to 2%.
    """
    rough = softplus(xp, xp.maximum(z, -5.0))
    q = xp.where(z < -5, z, xp.log(rough * (1 - xp.log1p(rough) / (2 + rough))))
    for _ in range(steps):
        power = xp.exp(q)
        q = q - (q + power - z) / (1 + power)
    return q


def logistic_root(xp: Namespace, w: Array, t: Array) -> Array:
    """Return the u with u = w + t·sigmoid(−u), for t > 0."""
    # Mirrored so that u ≥ 0, the equation is concave, and Newton's method rises to its root from
    # the solution for e⁻ᵘ/2 ≤ sigmoid(−u), which is within log 2 of it.
    mirrored = w + t * 0.5 < 0
    w = xp.where(mirrored, -w - t, w)
    level = xp.log(xp.zeros_like(w) + t * 0.5)
    q = log_omega(xp, level - w, steps=0)
    u = xp.maximum(xp.where(level > w, level - q, w + xp.exp(q)), 0.0)
    for _ in range(5):
        small = xp.exp(-u)
        s = small / (1 + small)
        u = u - (u - w - t * s) / (1 + t * s * (1 - s))
    return xp.where(mirrored, -u, u)
