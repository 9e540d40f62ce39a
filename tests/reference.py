"""Independent answers, in plain NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.stats import multivariate_normal


class Exact(NamedTuple):
    mean: np.ndarray
    spread: np.ndarray
    log_likelihood: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_spread: np.ndarray


def kalman(mean, covariance, observations, F, Q, H, R):
    """The Kalman filter and the Rauch-Tung-Striebel smoother. A matrix may be a function of k."""

    def at(matrix, k):
        return np.atleast_2d(matrix(k) if callable(matrix) else matrix)

    m, P = np.atleast_1d(mean), np.atleast_2d(covariance)
    priors, posteriors, log_likelihood = [], [], []
    for k, y in enumerate(np.reshape(observations, (len(observations), -1))):
        m, P = at(F, k) @ m, at(F, k) @ P @ at(F, k).T + at(Q, k)
        priors.append((m, P))
        seen = ~np.isnan(y)
        log_likelihood.append(0.0)
        if seen.any():
            h = at(H, k)[seen]
            S = h @ P @ h.T + at(R, k)[np.ix_(seen, seen)]
            log_likelihood[-1] = multivariate_normal.logpdf(y[seen], h @ m, S)
            gain = P @ h.T @ np.linalg.inv(S)
            m, P = m + gain @ (y[seen] - h @ m), P - gain @ S @ gain.T
        posteriors.append((m, P))

    smoothed = [posteriors[-1]]
    for k in range(len(posteriors) - 2, -1, -1):
        (m, P), (prior_m, prior_P), (next_m, next_P) = posteriors[k], priors[k + 1], smoothed[0]
        back = P @ at(F, k + 1).T @ np.linalg.pinv(prior_P)
        smoothed.insert(0, (m + back @ (next_m - prior_m), P + back @ (next_P - prior_P) @ back.T))

    def moments(pairs):
        return np.array([m for m, _ in pairs]), np.sqrt([np.abs(np.diag(P)) for _, P in pairs])

    return Exact(*moments(posteriors), np.array(log_likelihood), *moments(smoothed))


def square_root(members, predicted, y, precision):
    """The symmetric square-root analysis as the textbooks write it; `precision` is R^-1."""
    size = len(members)
    A, Y = members - members.mean(0), predicted - predicted.mean(0)
    values, vectors = np.linalg.eigh(np.eye(size) + Y @ precision @ Y.T / (size - 1))
    weights = (vectors / values) @ vectors.T @ Y @ precision @ (y - predicted.mean(0)) / (size - 1)
    return members.mean(0) + weights @ A + (vectors / np.sqrt(values)) @ vectors.T @ A


def gaspari_cohn(z):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    z = np.asarray(z, float)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4
    return np.where(z < 1, inner, np.where(z < 2, outer - 2 / (3 * np.maximum(z, 1)), 0))


def members_with(mean, covariance, size, seed=0):
    """Gaussian members with exactly this sample mean and covariance."""
    mean, covariance = np.atleast_1d(mean), np.atleast_2d(covariance)
    draws = np.random.default_rng(seed).normal(size=(size, len(mean)))
    draws -= draws.mean(0)
    white = np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(draws.T))), draws.T)
    return mean + (np.linalg.cholesky(covariance) @ white).T


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
