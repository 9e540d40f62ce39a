import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid, solve_ivp

from jaxda.models import Langevin

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_stationary_distribution_is_gibbs(dtype):
    count, temperature = 4000, 5000 / 20
    model = Langevin(dt=0.01, steps=500)
    # From the top of the barrier both wells fill alike, without waiting for rare crossings.
    members = jax.vmap(model)(jnp.zeros((count, 2), dtype), jax.random.split(KEY, count))
    assert members.dtype == dtype

    grid = np.linspace(-10, 10, 4001)

    def gibbs(temperature):
        mass = cumulative_trapezoid(np.exp(-((grid**2 - 25) ** 2) / temperature), grid, initial=0)
        return lambda q: np.interp(q, grid, mass / mass[-1])

    q, p = np.asarray(members).T
    assert stats.kstest(q, gibbs(temperature)).pvalue > 1e-3
    assert stats.kstest(p, stats.norm(0, temperature**0.5).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(q, p)[0, 1]) < 4 / count**0.5
    assert stats.kstest(q, gibbs(temperature / 2)).pvalue < 1e-6


def test_second_order_without_noise():
    def tendency(t, x):
        return [x[1], -4 * x[0] * (x[0] ** 2 - 9) - 2 * x[1]]

    exact = solve_ivp(tendency, (0, 0.5), [4.0, 1.0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    models = (Langevin(dt=0.5 / n, steps=n, friction=2, noise=0, well=3) for n in (100, 200))
    coarse, fine = (np.linalg.norm(model([4.0, 1.0], KEY) - exact) for model in models)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


def test_gradient_equals_differences():
    @jax.jit
    def loss(v):
        return Langevin(dt=v[0], steps=20, friction=v[1], noise=v[2], well=v[3])(v[4:], KEY).sum()

    at = np.array([0.01, 10, 70, 5, 4.5, 1])
    differences = [(loss(at + step) - loss(at - step)) / 2e-7 for step in 1e-7 * np.eye(6)]
    np.testing.assert_allclose(jax.grad(loss)(at), differences, rtol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"friction must be .* > 0, got -1"):
        Langevin(dt=0.01, steps=1, friction=-1)
    with pytest.raises(ValueError, match=r"shape \(2,\), got shape \(3,\)"):
        Langevin(dt=0.01, steps=1)(np.ones(3), KEY)
