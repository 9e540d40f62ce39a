"""Random numbers from the bits of JAX's float32 ones, so that both precisions see the same."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.numerics.control import entry_by_entry
from jaxda.numerics.keys import bits, has_default_layout

# The inverse error function to seven digits (Giles 2011): polynomials for the middle and the tails.
_MIDDLE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)  # fmt: skip
_TAILS = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
    -0.0076224613, 0.00943887047, 1.00167406, 2.83297682,
)  # fmt: skip


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.uniform` in float32."""
    if not has_default_layout():
        return jax.random.uniform(key, shape, jnp.float32)
    return (bits(key, shape) >> 9).astype(jnp.float32) * 2**-23


@functools.partial(jax.jit, static_argnums=(1, 2))
def normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Standard normal draws.

    The arithmetic is done in `dtype`, because XLA may round it differently in each place where it
    is used.
    """

    def quantile(words: Array) -> Array:
        level = (2 * (words >> 9).astype(jnp.int32) + (1 - 2**23)).astype(dtype) * 2**-23
        w = -_log((1 - level) * (1 + level))
        factor = jnp.where(w < 5, _horner(_MIDDLE, w - 2.5), _horner(_TAILS, jnp.sqrt(w) - 3))
        return math.sqrt(2) * factor * level

    return entry_by_entry(quantile, bits(key, (math.prod(shape),))).reshape(shape)


def _log(x: Array) -> Array:
    """The logarithm of a positive number, to eleven digits. XLA's own is scalar code in float64."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent m, with m between sqrt(1/2) and sqrt(2), and log m = 2 artanh(s).
    pattern = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (pattern - np.float64(0.5**0.5).view(np.int64)) >> 52
    m = jax.lax.bitcast_convert_type(pattern - (exponent << 52), x.dtype)
    s = (m - 1) / (m + 1)
    series = _horner(tuple(2 / k for k in range(13, 0, -2)), s * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients, jnp.zeros_like(x))
