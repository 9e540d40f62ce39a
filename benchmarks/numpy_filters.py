"""The paper's analyses in NumPy and POT, for its set-ups only: no gaps, no checks, no likelihood.

Members are `(d, N)`. Each function does what can be done once, and returns `analysis(x, y)`.
"""

from collections.abc import Callable

import numpy as np
import ot
from scipy.linalg.lapack import dpotrf  # pyright: ignore[reportAttributeAccessIssue]
from scipy.spatial.distance import cdist

Analysis = Callable[[np.ndarray, np.ndarray], np.ndarray]


def iqr_etpf_esrf(
    rng: np.random.Generator,
    members: int,
    observed: int,
    variance: float,
    *,
    alpha: float,
    factor: float,
    inflation: float,
    rejuvenation: float,
) -> Analysis:
    """The hybrid with the exact plan, for one observed component."""
    even = np.full(members, 1 / members)
    # Rows that take the sorted members to the ends of the whiskers; `np.quantile` is slow.
    first, third = np.quantile(np.tri(members), [0.25, 0.75], axis=0, method="weibull")
    first, third = -np.diff(first, append=0), -np.diff(third, append=0)
    whiskers = np.array([first - factor * (third - first), third + factor * (third - first)])

    def etpf(x: np.ndarray, y: float, exponent: float) -> np.ndarray:
        misfit = (x[observed] - y) ** 2
        weights = np.exp((misfit.min() - misfit) * (exponent / (2 * variance)))
        points = x.T
        plan = _plan(weights / weights.sum(), even, cdist(points, points, "sqeuclidean"))
        anomalies = x - x.dot(even)[:, None]
        root = dpotrf(anomalies.dot(anomalies.T), lower=True)[0]
        noise = root.dot(rng.standard_normal(x.shape))
        return members * x.dot(plan) + rejuvenation / (members - 1) ** 0.5 * noise

    def esrf(x: np.ndarray, y: float, exponent: float) -> np.ndarray:
        mean, error = x.dot(even), variance / exponent
        anomalies = inflation * (x - mean[:, None])
        covariance = anomalies.dot(anomalies[observed]) / (members - 1)
        total = covariance[observed] + error
        shift = y - mean[observed] - anomalies[observed] / (1 + (error / total) ** 0.5)
        return mean[:, None] + anomalies + (covariance / total)[:, None] * shift

    def analysis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        value = y.item()
        low, high = whiskers.dot(np.sort(x[observed]))
        if low <= value <= high:
            return etpf(x, value, 1)
        return esrf(etpf(x, value, alpha), value, 1 - alpha)

    return analysis


def lesrf(
    size: int, observed: np.ndarray, variance: float, *, radius: float, inflation: float
) -> Analysis:
    """All grid points at once, in the space of their few observations."""
    near, taper = _neighbors(size, observed, radius)
    sites, root = observed[near], np.sqrt(taper / variance)

    def analysis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean, scale = x.mean(1), (x.shape[1] - 1) ** -0.5
        anomalies = inflation * (x - mean[:, None])
        local = anomalies[sites]
        local *= scale * root[..., None]
        values, vectors = np.linalg.eigh(local @ local.mT)
        r = np.sqrt(1 + values)
        projected = (vectors.mT @ (local @ anomalies[..., None]))[..., 0]
        innovation = (vectors.mT @ (root * (y[near] - mean[sites]))[..., None])[..., 0]
        mean = mean + scale * (innovation * projected / (1 + values)).sum(1)
        anomalies -= ((vectors @ (projected / (r * (r + 1)))[..., None]).mT @ local)[:, 0]
        return anomalies + mean[:, None]

    return analysis


def letpf(
    rng: np.random.Generator,
    size: int,
    observed: np.ndarray,
    variance: float,
    *,
    radius: float,
    rejuvenation: float,
    move: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Analysis:
    """With `move(x, weights)` as the transport at every grid point."""
    precision = _ring_taper(size, observed, radius) / (2 * variance)

    def analysis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        members = x.shape[1]
        misfit = precision @ (x[observed] - y[:, None]) ** 2
        weights = np.exp(misfit.min(1, keepdims=True) - misfit)
        weights /= weights.sum(1, keepdims=True)
        mixing = rejuvenation / (members - 1) ** 0.5 * rng.standard_normal((members, members))
        return move(x, weights) + (x - x.mean(1, keepdims=True)) @ mixing

    return analysis


def by_simplex(size: int, radius: float | None) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`ot.emd` at each point, with the tapered cost, or with no `radius` the point's own."""
    points = np.arange(size)
    near, taper = _neighbors(size, points, radius) if radius else (points[:, None], np.ones((1, 1)))
    root = np.sqrt(taper)[:, None]

    def move(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        members = x.shape[1]
        even, moved = np.full(members, 1 / members), np.empty_like(x)
        local = np.multiply(x[near].mT, root, order="C")
        for i, own in enumerate(local):
            x[i].dot(_plan(weights[i], even, cdist(own, own, "sqeuclidean")), moved[i])
        return members * moved

    return move


def by_sorting(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cost of the point alone: one sort for all points, then POT's solver on the line."""
    size, members = x.shape
    even, moved = np.full(members, 1 / members), np.empty_like(x)
    rows, order = np.arange(size)[:, None], x.argsort(1)
    x, weights = x[rows, order], weights[rows, order]
    solve = ot.lp.emd_1d_sorted
    plans = [solve(w, even, line, line) for w, line in zip(weights, x, strict=True)]
    masses, cells, _ = zip(*plans, strict=True)
    offsets = np.repeat(members * rows[:, 0], [len(mass) for mass in masses])
    source, target = np.concatenate(cells).T + offsets
    carried = np.bincount(target, np.concatenate(masses) * x.ravel()[source], x.size)
    moved[rows, order] = members * carried.reshape(x.shape)
    return moved


def _plan(weights: np.ndarray, even: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return ot.emd(weights, even, cost, center_dual=False, check_marginals=False)


def _ring_taper(size: int, sites: np.ndarray, radius: float) -> np.ndarray:
    """Gaspari and Cohn's, from each point of a ring to each site."""
    distance = abs(np.arange(size)[:, None] - sites)
    z = np.minimum(distance, size - distance) / radius
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z < 1, z < 2], [inner, outer])


def _neighbors(size: int, sites: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The sites in reach of each point and their tapers, padded with tapers of 0."""
    taper = _ring_taper(size, sites, radius)
    near = np.argsort(-taper, 1)[:, : np.count_nonzero(taper, 1).max()]
    return near, np.take_along_axis(taper, near, 1)
