"""Grid searches that zoom in, many at once.

They need no starting value and no derivative, and cannot run off or fail to converge. Each
function under search takes an array whose last axis holds the points to try.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vsmgw.reliability.models import Axis, Values
from vsmgw.reliability.objectives import Objective

Function = Callable[[Values], Values]

# Each zoom quarters the step. Six and a closing parabola give about eight digits.
ZOOMS = 6
# An edge this close to the best value is as good as the best.
_FLAT = 1e-8


@dataclass(frozen=True)
class Peak:
    """The best shape that a search found, and the objective's value there."""

    shape: tuple[float, ...]
    value: float
    # Why the best shape is only a limit and no estimate.
    reason: str | None = None


def find_peak(objective: Objective, zooms: int = ZOOMS) -> Peak:
    axes = objective.model.axes
    if not axes:
        return Peak((), 0.0)

    def height(first: Values) -> Values:
        return profile_height(objective, first, zooms)

    first_axis, *other_axes = axes
    points = grid(first_axis)
    values = height(points)
    # The second summit of a coarse grid may turn out the higher one, so zoom in on two.
    padded = np.pad(values, 1, constant_values=-np.inf)
    summits = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    highest = summits[np.argsort(-values[summits])[:2]]
    places, heights = _zoom(height, points[highest], first_axis, zooms)
    first = places[np.argmax(heights)]
    best = float(heights.max())
    _, others = profile(objective, first, zooms)
    shape = tuple(map(float, (first, *others)))

    edges = [(values[0], first_axis.at_low), (values[-1], first_axis.at_high)]
    for axis in other_axes:
        at_low, at_high = objective(first, np.array([axis.low, axis.high]))
        edges += [(at_low, axis.at_low), (at_high, axis.at_high)]
    as_good = best - _FLAT - 1e-12 * abs(best)
    for value, reason in edges:
        if reason and value >= as_good:
            return Peak(shape, best, reason)
    return Peak(shape, best)


def profile_height(objective: Objective, first: Values, zooms: int = ZOOMS) -> Values:
    heights, _ = profile(objective, first, zooms)
    return heights


def profile(objective: Objective, first: Values, zooms: int = ZOOMS) -> tuple[Values, list[Values]]:
    """For each value of the first coordinate, the best value and the other coordinates there."""
    if len(objective.model.axes) == 1:
        return objective(first), []
    axis = objective.model.axes[1]

    def inner(second: Values) -> Values:
        return objective(np.expand_dims(first, -1), second)

    points = grid(axis)
    starts = points[np.argmax(inner(points), axis=-1)]
    places, heights = _zoom(inner, starts, axis, zooms)
    return heights, [places]


def extent(function: Function, centre: Values, axis: Axis, level: float) -> tuple[Values, Values]:
    """The outermost points on either side of `centre` at which the function reaches `level`."""
    points = grid(axis)
    step = points[1] - points[0]
    reached = function(points) >= level
    low = np.minimum(centre, np.where(reached, points, np.inf).min(axis=-1))
    high = np.maximum(centre, np.where(reached, points, -np.inf).max(axis=-1))
    for _ in range(ZOOMS + 4):
        step /= 4
        further = step * np.array([-3, -2, -1, 1, 2, 3])
        tried = np.where(further < 0, low[..., None], high[..., None]) + further
        tried = np.clip(tried, axis.low, axis.high)
        reached = function(tried) >= level
        low = np.minimum(low, np.where(reached, tried, np.inf).min(axis=-1))
        high = np.maximum(high, np.where(reached, tried, -np.inf).max(axis=-1))
    return low, high


def grid(axis: Axis) -> Values:
    return np.linspace(axis.low, axis.high, axis.points)


def _zoom(function: Function, centre: Values, axis: Axis, zooms: int) -> tuple[Values, Values]:
    """The place and the height of the summit near each centre."""

    def best_of(points: Values) -> tuple[Values, Values]:
        points = np.clip(points, axis.low, axis.high)
        values = function(points)
        index = np.argmax(values, axis=-1)[..., None]
        return np.take_along_axis(points, index, -1)[..., 0], values.max(axis=-1)

    step = (axis.high - axis.low) / (axis.points - 1)
    for _ in range(zooms):
        step /= 4
        centre, height = best_of(centre[..., None] + step * np.arange(-3, 4))
    # Close with the top of a parabola through the best point and its two neighbours.
    sides = np.clip(centre[..., None] + np.array([-step, step]), axis.low, axis.high)
    left, right = np.moveaxis(function(sides), -1, 0)
    with np.errstate(all="ignore"):
        shift = np.nan_to_num((right - left) / (2 * (2 * height - left - right)))
    return best_of(np.stack([centre + step * np.clip(shift, -1, 1), centre], axis=-1))
