"""Standard normal draws."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA

# The inverse error function to seven digits (Giles 2011): polynomials for the middle and the tails.
_MIDDLE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)  # fmt: skip
_TAILS = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
    -0.0076224613, 0.00943887047, 1.00167406, 2.83297682,
)  # fmt: skip


def normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Draws from the bits of JAX's float32 ones, so that both precisions see the same numbers.

    On a CPU, JAX runs its generator as a loop of some sixty small kernels, which would take longer
    than a small analysis. The arithmetic is done in `dtype`, because XLA may round it differently
    in each place where it is used.
    """
    count = math.prod(shape)
    if str(jax.random.key_impl(key)) == "threefry2x32" and count < 2**32:
        bits = _threefry(jax.random.key_data(key), jnp.arange(count, dtype=jnp.uint32))
    else:
        bits = jax.random.bits(key, (count,), jnp.uint32)
    odd = 2 * (bits.reshape(shape) >> 9).astype(jnp.int32) + (1 - 2**23)
    uniform = odd.astype(dtype) * 2**-23
    w = -jnp.log((1 - uniform) * (1 + uniform))
    factor = jnp.where(w < 5, _horner(_MIDDLE, w - 2.5), _horner(_TAILS, jnp.sqrt(w) - 3))
    return math.sqrt(2) * factor * uniform


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients, jnp.zeros_like(x))


def _threefry(key: Array, counter: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), its two words folded into one."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)
    a, b = schedule[0], counter + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a, b = a + schedule[block % 3], b + schedule[(block + 1) % 3] + block
    return a ^ b
