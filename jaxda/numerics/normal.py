"""Standard normal draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def normal(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Draws made in float32, which is half the work, and the same in either precision.

    They are those of `jax.random.normal`. On a CPU, JAX runs its generator as a loop of some
    sixty small kernels, which would take longer than a small analysis; here it is one kernel.
    """
    if str(jax.random.key_impl(key)) != "threefry2x32" or math.prod(shape) >= 2**32:
        return jax.random.normal(key, shape, jnp.float32).astype(dtype)
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    mantissa = _threefry(jax.random.key_data(key), counter) >> 9
    uniform = mantissa.astype(jnp.float32) * 2**-22 - np.float32(1 - 2**-24)
    return (math.sqrt(2) * jax.lax.erf_inv(uniform)).astype(dtype)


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
