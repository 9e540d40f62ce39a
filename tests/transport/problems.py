"""Transport problems, ordinary and awkward, all of one shape so that they share compilations."""

import jax
import numpy as np
import ot
from scipy.special import log_softmax

N, D = 24, 3
ROUND_OFF = 1e-8  # of each entry of a difference quotient; it shows where the derivative is 0


def ordinary(seed, n=N, d=D):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, d))
    return points, log_softmax(-0.5 * (points[:, 0] - rng.normal()) ** 2)


def _problems():
    points, log_weights = ordinary(0)
    index = np.arange(N)
    equal = np.zeros(N)
    lattice = np.stack(np.unravel_index(index, (2, 3, 4)), axis=1).astype(float)
    whole_members = np.where(index % 3 == 0, 0.0, -np.inf)
    cases = {
        "ordinary": (points, log_weights),
        "equal weights": (points, equal),
        "nearly equal weights": (points, 1e-3 * log_weights),
        "zero weights": (points, np.where(index % 2, log_weights, -np.inf)),
        "ten weights of exp(-200)": (points, np.where(index < 10, -200, log_weights)),
        "one member has all the weight": (points, np.where(index == 5, 0, -np.inf)),
        "duplicates": (points[index // 4], log_weights[index // 4]),
        "duplicates, equal weights": (points[index // 4], equal),
        "tied costs": (lattice, log_weights),
        "tied costs and flows": (lattice, whole_members),
        "all members equal": (np.full((N, D), 0.1), log_weights),
        "constant component": (points * [1, 0, 1] + [0, 7.3, 0], log_weights),
        "collinear": (points[:, :1] * [1, 2, -1], log_weights),
        "near 300": (points + 300, log_weights),
        "near 1000": (points + 1000, log_weights),
        "tiny": (points * 1e-25, log_weights),
        "huge": (points * 1e25, log_weights),
    }
    return {name: (x, log_softmax(w)) for name, (x, w) in cases.items()}


PROBLEMS = _problems()


def problem(name, dtype):
    return tuple(array.astype(dtype) for array in PROBLEMS[name])


def relative_cost(points):
    points = np.asarray(points, float)
    cost = ((points[:, None] - points) ** 2).sum(-1)
    return cost / (cost.mean() or 1)


def marginals(log_weights):
    n = len(log_weights)
    return np.exp(log_softmax(np.asarray(log_weights, float))), np.full(n, 1 / n)


def pot_plan(points, log_weights):
    return ot.emd(*marginals(log_weights), relative_cost(points), numItermax=10**7)


def assert_marginals(plan, log_weights, atol):
    plan = np.asarray(plan, float)
    weights, uniform = marginals(log_weights)
    assert plan.min() >= 0
    np.testing.assert_allclose(plan.sum(1), weights, rtol=0, atol=atol)
    np.testing.assert_allclose(plan.sum(0), uniform, rtol=0, atol=atol)


class Derivatives:
    """Both modes of a function's derivative, in one compilation."""

    def __init__(self, function):
        def both(args, tangents, cotangent):
            push = jax.linearize(function, *args)[1]
            return push(*tangents), jax.linear_transpose(push, *args)(cotangent)

        self.function, self.both = function, jax.jit(both)

    def cotangent(self, args):
        shape = self.function(*args).shape
        return np.random.default_rng(0).normal(size=shape).astype(args[0].dtype)

    def jvp(self, args, tangents):
        return self.both(args, tangents, self.cotangent(args))[0]

    def grad(self, args):
        return self.both(args, args, self.cotangent(args))[1]

    def assert_equal_to_differences(self, args, step=1e-6):
        """Along a random direction in each argument."""
        rng = np.random.default_rng(1)
        gradients, cotangent = self.grad(args), self.cotangent(args)
        for k, arg in enumerate(args):
            direction = rng.normal(size=arg.shape)
            ahead, behind = (
                np.asarray(self.function(*args[:k], arg + h * direction, *args[k + 1 :]))
                for h in (step, -step)
            )
            expected = (ahead - behind) / (2 * step)
            tangents = tuple(direction if i == k else np.zeros_like(a) for i, a in enumerate(args))
            atol = 1e-4 * np.abs(expected).max() + ROUND_OFF
            np.testing.assert_allclose(
                self.jvp(args, tangents), expected, rtol=0, atol=atol, equal_nan=False
            )
            np.testing.assert_allclose(
                np.vdot(gradients[k], direction),
                np.vdot(cotangent, expected),
                rtol=1e-4,
                atol=ROUND_OFF * np.linalg.norm(cotangent),
            )

    def assert_sound_in_float32(self, args, *, well_conditioned):
        """Finite; and within 1% of float64 if the problem is well conditioned."""
        single = self.grad(tuple(arg.astype(np.float32) for arg in args))
        assert all(np.isfinite(part).all() and part.dtype == np.float32 for part in single)
        if well_conditioned:
            double = self.grad(tuple(arg.astype(np.float32).astype(float) for arg in args))
            for rough, fine in zip(single, double, strict=True):
                np.testing.assert_allclose(rough, fine, rtol=0, atol=0.01 * np.abs(fine).max())
