"""Random perturbations of an ensemble: noise with its covariance, and rotations."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxda import checks
from jaxda.numerics.arrays import center, matmul, safe_divide, safe_sqrt


def normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Standard normal draws, made in float32: half the work, and the same in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def ensemble_noise(key: Array, anomalies: Array) -> Array:
    """N independent draws from N(0, A'A / (N - 1)), for anomalies A of shape `(N, d)`."""
    size, dimension = anomalies.shape
    root = anomalies / math.sqrt(size - 1)
    if dimension < size:
        # The root of the correlations, not of the covariance: components may have any units.
        scale = safe_sqrt((root**2).sum(0))
        unit = safe_divide(root, scale)
        root = scale[None] if dimension == 1 else _symmetric_root(matmul(unit.T, unit)) * scale
    return matmul(normal(key, (size, len(root)), root.dtype), root)


def _root_spectrum(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    # Round-off would otherwise put noise along directions in which the ensemble is constant.
    floor = 8 * jnp.finfo(matrix.dtype).eps * values[-1]
    return safe_sqrt(jnp.where(values < floor, 0, values)), vectors


@jax.custom_jvp
def _symmetric_root(matrix: Array) -> Array:
    roots, vectors = _root_spectrum(matrix)
    return matmul(vectors * roots, vectors.T)


@_symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, vectors = _root_spectrum(*primals)
    change = matmul(vectors.T, matmul(tangents[0], vectors))
    change = change * safe_divide(1.0, roots[:, None] + roots)
    return matmul(vectors * roots, vectors.T), matmul(vectors, matmul(change, vectors.T))


def rotate(key: Array, members: Array) -> Array:
    """`members` after a uniformly random orthogonal map of ensemble space that keeps the mean."""
    size = len(members)
    checks.matrix_fits("The rotation", size, "Use rotate=False.")
    mean, anomalies = center(members.reshape(size, -1))
    # A reflection takes the constant vector to the first axis; the other axes are rotated.
    mirror = jnp.full(size, size**-0.5, members.dtype).at[0].add(1)
    reflection = jnp.eye(size, dtype=members.dtype) - jnp.outer(mirror, mirror) / mirror[0]
    basis = reflection[:, 1:]
    turn = _random_orthogonal(key, size - 1, members.dtype)
    turned = matmul(basis, matmul(turn, matmul(basis.T, anomalies)))
    return (mean + turned).reshape(members.shape)


def _random_orthogonal(key: Array, size: int, dtype: jnp.dtype) -> Array:
    """A Haar-distributed matrix, as a product of reflections in Gaussian vectors (Stewart 1980).

    This is the Q of a Gaussian matrix, without the factorization and with half of the draws.
    """
    half = normal(key, (size + 1, (size + 1) // 2), dtype)
    # The first columns use the lower part of the draws and the last ones the upper part.
    vectors = jnp.tril(jnp.concatenate([half[1:], half[:size][::-1, : size // 2][:, ::-1]], 1))
    first = jnp.diagonal(vectors)
    length = jnp.copysign(jnp.sqrt((vectors**2).sum(0)), first)
    product = jax.lax.linalg.householder_product(vectors / (first + length), 1 + first / length)
    return product * -jnp.sign(length)
