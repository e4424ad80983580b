"""Dense matrices of linear maps, and a catalogue of the built-in ones."""

import numpy as np

import splitting as sp
from spaces.product import leaves, nest


def flat(value):
    return np.concatenate([np.ravel(part) for _, part in leaves(value)])


def shaped(vector, space):
    spaces = dict(leaves(space))
    parts = np.split(vector, np.cumsum([leaf.size for leaf in spaces.values()])[:-1])
    return nest({p: v.reshape(s.shape) for (p, s), v in zip(spaces.items(), parts, strict=True)})


def dense(L):
    """The matrix of a complex-linear map, column by column."""
    return np.stack([flat(L(shaped(e, L.domain))) for e in np.eye(L.domain.size)], axis=1)


def as_real(vector):
    return np.concatenate([np.real(vector), np.imag(vector)])


def real_matrix(function, size, complex_domain):
    """The matrix of a real-linear function of vectors, on real and then imaginary parts."""
    basis = [*np.eye(size) + 0j, *1j * np.eye(size)] if complex_domain else np.eye(size)
    return np.stack([as_real(function(e.copy())) for e in basis], axis=1)


def normal(shape, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.normal(size=shape)
    return values.astype(dtype)


def catalogue(put=np.asarray):
    """Maps on arrays of shape (4, 5), with their data placed by `put`."""
    shape = (4, 5)
    G, F = sp.Gradient(shape), sp.FFT(shape)
    D, mask = sp.Diagonal(put(normal(shape))), sp.Mask(put(1.0 * (normal(shape) > 0)))
    K = sp.Convolution(put(normal((3, 2))), shape)
    matrix = sp.linear(put(normal((6, 20))), domain=shape, codomain=(2, 3))
    return {
        "identity": sp.Identity(shape),
        "diagonal": D,
        "complex diagonal": sp.Diagonal(put(normal(5, complex)), shape),
        "expansion": sp.Diagonal(put(normal((3, *shape), complex)), shape),
        "mask": mask,
        "gradient": G,
        "periodic gradient": sp.Gradient(shape, spacing=(0.5, 2), boundary="periodic"),
        "dirichlet gradient": sp.Gradient(shape, axes=-1, boundary="dirichlet"),
        "hessian": sp.SymmetrizedGradient(shape, spacing=(1, 3)) @ G,
        "convolution": K,
        "complex convolution": sp.Convolution(put(normal((1, 3), complex)), shape),
        "zero convolution": sp.Convolution(put(normal((2, 3))), shape, boundary="zero"),
        "reflected convolution": sp.Convolution(put(normal((3, 4))), shape, boundary="reflect"),
        "fft": F,
        "masked fft": mask @ sp.FFT(shape, axes=0),
        "matrix": matrix,
        "complex matrix": sp.linear(put(normal((3, 20), complex)), domain=shape),
        "stack": sp.stack([K, D, -2]),
        "long stack": sp.stack([K - k for k in range(17)]),
        "sum": K.H @ K - 2 * G.H @ G + D,
        "product": 1j * G @ D @ K,
        "named": sp.linear(K @ D, name="blur"),
    }
