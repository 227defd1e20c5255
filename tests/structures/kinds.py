"""Each structure, with a dense reference written from its definition, and true parameters."""

import autograd.numpy as anp
import numpy as np

from kronmanifold import structures

D = 6
LAGS = np.abs(np.subtract.outer(range(D), range(D)))
PLACES = np.random.default_rng(0).uniform(0, 3, (D, 2))
DISTANCES = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
LOGS = np.linspace(-1, 1, D)


def scaled(logs, correlation):
    return anp.exp((logs[:, None] + logs) / 2) * correlation


def exchangeable(t):
    return np.eye(D) + t * (1 - np.eye(D))


def ar2(t):
    """By the Yule-Walker equations, from the two coefficients."""
    rho = [1.0, t[0] / (1 - t[1])]
    while len(rho) < D:
        rho.append(t[0] * rho[-1] + t[1] * rho[-2])
    return anp.array(rho)[LAGS]


def antedependent(t):
    lower = np.eye(D) - anp.diag(t[D : 2 * D - 1], -1) - anp.diag(t[2 * D - 1 :], -2)
    return anp.linalg.inv(lower.T @ anp.diag(anp.exp(-t[:D])) @ lower)


def low_rank(t):
    loadings = anp.reshape(t[D:], (D, -1))
    return loadings @ loadings.T + anp.diag(anp.exp(t[:D]))


def matern(t):
    x = np.sqrt(3) * DISTANCES / anp.exp(t[1])
    return anp.exp(t[0]) * ((1 - t[2]) * (1 + x) * anp.exp(-x) + t[2] * np.eye(D))


def power(t):
    return (1.0 + LAGS) ** -anp.exp(t[-1])


def scaled_power(t):
    return anp.exp(t[0]) * power(t)


KINDS = {
    "identity": ("identity", lambda t: anp.exp(t[0]) * np.eye(D), [0.3]),
    "diagonal": ("diagonal", lambda t: anp.diag(anp.exp(t)), LOGS),
    "exchangeable": ("exchangeable", lambda t: anp.exp(t[0]) * exchangeable(t[1]), [0.3, 0.4]),
    "heterogeneous exchangeable": (
        structures.Exchangeable(True),
        lambda t: scaled(t[:D], exchangeable(t[D])),
        [*LOGS, 0.4],
    ),
    "ar1": ("ar1", lambda t: anp.exp(t[0]) * ar2([t[1], 0]), [0.3, 0.6]),
    "ar2": (structures.Autoregressive(2), lambda t: anp.exp(t[0]) * ar2(t[1:]), [0.3, 0.7, -0.3]),
    "heterogeneous ar2": (
        structures.Autoregressive(2, True),
        lambda t: scaled(t[:D], ar2(t[D:])),
        [*LOGS, 0.7, -0.3],
    ),
    "toeplitz": (structures.Autoregressive(D - 1), lambda t: t[LAGS], 0.6 ** np.arange(D)),
    "antedependent": (
        structures.Antedependent(2),
        antedependent,
        [*LOGS, *np.linspace(0.8, -0.3, 9)],
    ),
    "low rank": (structures.LowRank(1), low_rank, [*LOGS, *np.linspace(1, 2, D)]),
    "matern": (structures.Matern(coordinates=PLACES), matern, [0.3, 0.4, 0.3]),
    "parametric": (structures.Parametric(power, [0.5]), scaled_power, [0.3, 0]),
    "parametric with a scale": (
        structures.Parametric(scaled_power, [0, 0.5]),
        scaled_power,
        [0.3, 0],
    ),
}
