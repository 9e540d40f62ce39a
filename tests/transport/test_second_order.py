import jax
import numpy as np
import pytest
from scipy.linalg import polar
from scipy.special import log_softmax

from jaxda.transport import second_order
from tests.transport.problems import (
    PROBLEMS,
    Derivatives,
    N,
    marginals,
    ordinary,
    pot_plan,
)

derivatives = Derivatives(second_order)
TOLERANCE = {np.float32: 1e-4, np.float64: 1e-11}


def arguments(points, log_weights, dtype=np.float64):
    """With the exact plan, blurred a little as entropy would."""
    anomalies = points - points[0]
    anomalies -= anomalies.mean(0)
    moved = len(points) * pot_plan(points, log_weights).T @ anomalies
    moved += 0.2 * (moved.mean(0) - moved)
    return tuple(array.astype(dtype) for array in (anomalies, log_weights, moved))


def wide(variance=0.1):
    """N = 20 and d = 100, with two components observed."""
    points = ordinary(0, 20, 100)[0]
    return points, log_softmax(-0.5 * ((points[:, :2] - 0.3) ** 2).sum(1) / variance)


CASES = {
    **PROBLEMS,
    **{f"scalar, {name}": (x[:, :1], w) for name, (x, w) in PROBLEMS.items()},
    "mixed units": (ordinary(1)[0] * [1e-5, 1, 1e5], ordinary(1)[1]),
    "wide": wide(),
    "wide, ESS near 1": wide(1e-3),
    "wide, equal weights": wide(np.inf),
    "wide, zero weights": (wide()[0], log_softmax(np.where(np.arange(20) < 8, -np.inf, wide()[1]))),
}


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("name", CASES)
def test_mean_and_covariance_are_the_weighted_ones(name, dtype):
    anomalies, log_weights, moved = arguments(*CASES[name], dtype)
    result = second_order(anomalies, log_weights, moved)
    assert result.dtype == dtype
    spread = anomalies.astype(float).std(0)
    np.testing.assert_allclose(np.asarray(result)[:, spread == 0], 0, atol=1e-30)
    prior, result = (
        np.asarray(a, float) / np.where(spread, spread, 1) for a in (anomalies, result)
    )
    weights, atol = marginals(log_weights)[0], TOLERANCE[dtype]
    np.testing.assert_allclose(result.mean(0), weights @ prior, rtol=0, atol=atol)
    np.testing.assert_allclose(
        np.cov(result.T, ddof=0), np.cov(prior.T, ddof=0, aweights=weights), rtol=0, atol=atol
    )


@pytest.mark.parametrize("name", ["ordinary", "scalar, ordinary", "wide"])
def test_equals_the_plain_formula(name):
    anomalies, log_weights, moved = arguments(*CASES[name])
    (n, d), spread, weights = anomalies.shape, anomalies.std(0), np.exp(log_weights)
    mean, root = weights @ anomalies, np.sqrt(weights)
    normal = root + 1 / np.sqrt(n)
    reflection = np.eye(n) - 2 * np.outer(normal, normal) / (normal @ normal)
    f = reflection @ (np.sqrt(n) * root[:, None] * (anomalies - mean) / spread)
    x = (moved - moved.mean(0)) / spread
    expected = mean + polar(x @ f.T + 1e-4 * d * np.eye(n))[0] @ f * spread
    np.testing.assert_allclose(second_order(anomalies, log_weights, moved), expected, atol=1e-9)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("name", ["equal weights", "scalar, equal weights", "wide, equal weights"])
def test_with_equal_weights_it_undoes_the_shrinkage(name, dtype):
    args = arguments(*CASES[name], dtype)
    np.testing.assert_allclose(second_order(*args), args[0], rtol=0, atol=TOLERANCE[dtype])


def test_vmap_equals_a_loop():
    batch = [arguments(*case) for case in (ordinary(1), PROBLEMS["all members equal"])]
    result = jax.jit(jax.vmap(second_order))(*map(np.stack, zip(*batch, strict=True)))
    np.testing.assert_allclose(result, [second_order(*args) for args in batch], atol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        "ordinary",
        "equal weights",
        "zero weights",
        "ten weights of exp(-200)",
        "duplicates",
        "scalar, ordinary",
        "scalar, equal weights",
        "scalar, zero weights",
        "wide",
        "wide, equal weights",
        "wide, zero weights",
    ],
)
def test_derivative(name):
    derivatives.assert_equal_to_differences(arguments(*CASES[name]))


@pytest.mark.parametrize("name", CASES)
def test_float32_gradient(name):
    well = name in ("ordinary", "scalar, ordinary", "zero weights")
    derivatives.assert_sound_in_float32(arguments(*CASES[name]), well_conditioned=well)


def test_bad_shapes():
    with pytest.raises(ValueError, match=r"\(N, d\).*got \(24, 3\), \(24, 2\)"):
        second_order(np.zeros((N, 3)), np.zeros(N), np.zeros((N, 2)))
