"""How well the data pin Musa-Okumoto's parameters down: the likelihood or error surface."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from vsmgw.analysis import wording
from vsmgw.reliability import Analysis, Curve, Estimate, FailureData, Fit
from vsmgw.reliability.data import Floats
from vsmgw.reliability.objectives import Likelihood, Squares, objective_for
from vsmgw.report import COLORS
from vsmgw.report.wording import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 140


def draw_surface(axes: Axes, result: Analysis, truth: Curve | None) -> str | None:
    fit = wording.musa_okumoto(result)
    data = result.data
    best = fit.params
    if best is None:
        return _draw_slope(axes, fit, data) if data.n >= 2 else None
    true = truth.params if truth else best
    x = _reach(fit.intervals["lambda0"], best["lambda0"], true["lambda0"])
    y = _reach(fit.intervals["theta"], best["theta"], true["theta"])
    lambda0, theta = np.meshgrid(x, y)
    shape = np.log(lambda0 * theta * data.end)
    total = np.log1p(np.exp(shape)) / theta
    if fit.method == "mle":
        height = _drop(fit, data, shape, total)
        levels = [0, 0.5, 1, 2, 4, 8, 16, 32]
        scale = "Log-likelihood below the best"
        edge = ndtri((1 + fit.confidence) / 2) ** 2 / 2
        axes.contour(x, y, height, [edge], colors=COLORS["red"], linewidths=1.2)
        axes.plot([], [], color=COLORS["red"], label=f"{level(fit.confidence)} intervals")
        caption = "Musa-Okumoto's likelihood. The red line's extent on each axis is that interval."
    else:
        squares = Squares(fit.model, data, 256)
        height = squares.error(total, [shape[..., None]])
        height /= max(min(height.min(), fit.mse or math.inf), 1e-12)
        height = height.clip(1 + 1e-9)
        levels = [1, 1.25, 1.5, 2, 4, 8, 16, 32]
        scale = "Squared error, relative to the best"
        caption = "Musa-Okumoto's squared error. Along the dark valley, the fit is about as good."
    filled = axes.contourf(x, y, height, levels, colors=_blues(len(levels) - 1))
    axes.figure.colorbar(filled, ax=axes, label=scale, format="%g")
    axes.plot(*best.values(), "o", color="white", mec=COLORS["ink"], label="Estimate")
    if truth:
        axes.plot(*true.values(), "D", color=COLORS["green"], mec="white", label="True values")
    axes.set(xscale="log", yscale="log", ylabel="θ (per failure)")
    axes.set(xlabel=f"λ0 (failures per {data.unit or 'time unit'})")
    return caption


def _draw_slope(axes: Axes, fit: Fit, data: FailureData) -> str:
    """Without a summit, show the slope that leads to the limit."""
    objective = objective_for(fit.method, fit.model, data)
    shapes = np.linspace(-7, 7, 120)
    values = objective(shapes)
    axes.plot(np.exp(shapes), values - values.max(), color=COLORS["blue"])
    axes.set(xscale="log", xlabel="λ0·θ·(time observed): 0 is a constant rate")
    axes.set(ylabel="Log-likelihood, relative" if fit.method == "mle" else "Closeness, relative")
    return f"Musa-Okumoto has no best fit: {fit.reason}."


def _drop(fit: Fit, data: FailureData, shape: Floats, total: Floats) -> Floats:
    """The log-likelihood below the best: a part for the shape, and a Poisson part for the total."""
    assert fit.curve
    likelihood = Likelihood(fit.model, data)
    line = np.linspace(shape.min(), shape.max(), 800)
    by_shape = likelihood(*fit.curve.shape) - np.interp(shape, line, likelihood(line))
    return np.asarray(by_shape + total - data.n - data.n * np.log(total / data.n)).clip(1e-9)


def _reach(interval: Estimate, best: float, true: float) -> Floats:
    """Twice the interval, within a factor of 100, and far enough to show the true value."""
    low = max((interval.low or 0) / best, 0.1) ** 2
    high = min((interval.high or math.inf) / best, 10) ** 2
    return best * np.geomspace(
        min(low, true / best * low**0.2), max(high, true / best * high**0.2), _GRID
    )


def _blues(steps: int) -> list[tuple[float, ...]]:
    return [tuple(color) for color in np.linspace((0.0, 0.35, 0.6), (0.93, 0.96, 0.99), steps)]
