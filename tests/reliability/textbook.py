"""The growth models as the textbooks write them, and plain fits. It imports nothing of vsmgw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp, log
from scipy.optimize import brentq, minimize
from scipy.stats import poisson

END = 1000.0


class Textbook(NamedTuple):
    """μ(t) and λ(t), with parameters that give about 100 failures by `END`."""

    mean: Callable
    intensity: Callable
    params: dict


TEXTBOOK = {
    "musa_okumoto": Textbook(
        lambda t, lambda0, theta: log(1 + lambda0 * theta * t) / theta,
        lambda t, lambda0, theta: lambda0 / (1 + lambda0 * theta * t),
        {"lambda0": 1, "theta": 0.035},
    ),
    "goel_okumoto": Textbook(
        lambda t, a, b: a * (1 - exp(-b * t)),
        lambda t, a, b: a * b * exp(-b * t),
        {"a": 100, "b": 0.003},
    ),
    "delayed_s": Textbook(
        lambda t, a, b: a * (1 - (1 + b * t) * exp(-b * t)),
        lambda t, a, b: a * b**2 * t * exp(-b * t),
        {"a": 100, "b": 0.005},
    ),
    "inflection_s": Textbook(
        lambda t, a, b, psi: a * (1 - exp(-b * t)) / (1 + psi * exp(-b * t)),
        lambda t, a, b, psi: a * b * (1 + psi) * exp(-b * t) / (1 + psi * exp(-b * t)) ** 2,
        {"a": 100, "b": 0.01, "psi": 9},
    ),
    "weibull": Textbook(
        lambda t, a, b, c: a * (1 - exp(-b * t**c)),
        lambda t, a, b, c: a * b * c * t ** (c - 1) * exp(-b * t**c),
        {"a": 100, "b": 1e-4, "c": 1.5},
    ),
    "power_law": Textbook(
        lambda t, scale, beta: scale * t**beta,
        lambda t, scale, beta: scale * beta * t ** (beta - 1),
        {"scale": 3, "beta": 0.5},
    ),
    "constant": Textbook(
        lambda t, rate: rate * t,
        lambda t, rate: np.full(np.shape(t), rate),
        {"rate": 0.1},
    ),
}


def failure_times(model, seed):
    """A log up to `END`. On the scale of μ(t), failures lie uniformly."""
    random = np.random.default_rng(seed)
    total = model.mean(END, **model.params)
    levels = np.sort(random.uniform(0, total, random.poisson(total)))

    def above(t, level):
        return model.mean(t, **model.params) - level

    return np.array([brentq(above, 0, END, args=(level,)) for level in levels])


def loglik_of_times(model, params, times):
    return log(model.intensity(times, **params)).sum() - model.mean(END, **params)


def loglik_of_counts(model, params, edges, counts):
    return poisson.logpmf(counts, np.diff(model.mean(edges, **params))).sum()


def mean_squared_error(model, params, times, cumulative):
    return np.mean((model.mean(times, **params) - cumulative) ** 2)


def minimise(loss, start):
    """The best parameters and their loss, by Nelder and Mead's method on their logarithms."""

    def named(logs):
        return dict(zip(start, exp(logs), strict=True))

    found = minimize(
        lambda logs: loss(named(logs)),
        log(list(start.values())),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11, "maxiter": 5000, "maxfev": 5000},
    )
    assert found.success, found.message
    return named(found.x), found.fun
