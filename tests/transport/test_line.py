import jax
import numpy as np
import ot
import pytest
from scipy.special import softmax

from jaxda.transport import transport_1d
from tests.transport.problems import Derivatives

# One size for each of the two algorithms.
pytestmark = pytest.mark.parametrize("n", [35, 300])
move = jax.jit(transport_1d)
derivatives = Derivatives(move)
EQUAL, ZEROS, UNDERFLOW, ONE, TIES, CONSTANT = range(1, 7)


def lines(n):
    rng = np.random.default_rng(n)
    values = rng.normal(size=(n, 7))
    log_weights = -((values - 0.5) ** 2)
    log_weights[:, EQUAL] = -np.log(n)
    log_weights[rng.random(n) < 0.5, ZEROS] = -np.inf
    log_weights[:10, UNDERFLOW] = -200
    log_weights[1:, ONE] = -np.inf
    values[:, TIES] = values[:, TIES].round()
    values[:, CONSTANT] = 3
    return values, log_weights, np.stack([values, rng.normal(size=values.shape)], axis=-1)


def by_pot(values, log_weights, cargo):
    n = len(values)
    moved = np.empty(cargo.shape)
    for g in range(values.shape[1]):
        rank = np.argsort(np.argsort(values[:, g], kind="stable")).astype(float)
        plan = ot.emd_1d(rank, rank, softmax(log_weights[:, g].astype(float)), np.full(n, 1 / n))
        moved[:, g] = n * plan.T @ cargo[:, g]
    return moved


@pytest.mark.parametrize(
    ("dtype", "offset", "atol"),
    [(np.float64, 0, 1e-11), (np.float32, 0, 3e-4), (np.float32, 1000, 3e-4)],
)
def test_equals_pot(n, dtype, offset, atol):
    values, log_weights, cargo = lines(n)
    args = [array.astype(dtype) for array in (values + offset, log_weights, cargo + offset)]
    moved = move(*args)
    assert moved.dtype == dtype
    np.testing.assert_allclose(moved, by_pot(*args), rtol=0, atol=atol)
    np.testing.assert_array_equal(moved[:, EQUAL], args[2][:, EQUAL])
    np.testing.assert_array_equal(moved[:, CONSTANT, 0], args[2][:, CONSTANT, 0])


def test_vmap_and_a_bad_line_leave_the_others_whole(n):
    args = lines(n)
    values, log_weights, cargo = (np.stack([array, array]) for array in args)
    values[1, 3, 0], log_weights[1, :, 1] = np.nan, -np.inf
    moved = jax.jit(jax.vmap(transport_1d))(values, log_weights, cargo)
    expected = np.stack([by_pot(*args)] * 2)
    expected[1, :, :2] = np.nan
    np.testing.assert_allclose(moved, expected, atol=1e-11)


def test_derivative(n):
    values, log_weights, cargo = lines(n)
    # Where values are tied the result jumps.
    values[:, [TIES, CONSTANT]] = values[:, :2]
    derivatives.assert_equal_to_differences((values, log_weights, cargo), step=1e-7)


def test_float32_gradient(n):
    derivatives.assert_sound_in_float32(lines(n), well_conditioned=True)


def test_memory_is_linear(n):
    args = lines(n)
    memory = derivatives.both.lower(args, args, args[2]).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * args[2].nbytes


def test_bad_shapes(n):
    values, log_weights, _ = lines(n)
    with pytest.raises(ValueError, match=r"cargo \(N, G, L\)"):
        transport_1d(values, log_weights, values)
