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
    shape: tuple[float, ...]
    value: float
    # Why the best shape is only a limit and no estimate.
    reason: str | None = None


def find_peak(objective: Objective, zooms: int = ZOOMS) -> Peak:
    axes = objective.model.axes
    if not axes:
        return Peak((), 0.0)

    def outer(first: Values) -> Values:
        return profile(objective, first, zooms)[0]

    values = outer(grid(axes[0]))
    # The second summit of a coarse grid may turn out the higher one.
    around = np.pad(values, 1, constant_values=-np.inf)
    summits = np.flatnonzero((values >= around[:-2]) & (values >= around[2:]))
    starts = grid(axes[0])[summits[np.argsort(-values[summits])[:2]]]
    places, heights = _zoom(outer, starts, axes[0], zooms)
    first, best = places[np.argmax(heights)], float(heights.max())
    shape = tuple(map(float, (first, *profile(objective, first, zooms)[1])))

    edges = [(values[0], axes[0].at_low), (values[-1], axes[0].at_high)]
    for axis in axes[1:]:
        ends = objective(first, np.array([axis.low, axis.high]))
        edges += [(ends[0], axis.at_low), (ends[1], axis.at_high)]
    floor = best - _FLAT - 1e-12 * abs(best)
    return Peak(shape, best, next((why for value, why in edges if why and value >= floor), None))


def profile(objective: Objective, first: Values, zooms: int = ZOOMS) -> tuple[Values, list[Values]]:
    """For each value of the first coordinate, the best value and the other coordinates there."""
    if len(objective.model.axes) == 1:
        return objective(first), []
    axis = objective.model.axes[1]

    def inner(second: Values) -> Values:
        return objective(np.expand_dims(first, -1), second)

    places, heights = _zoom(inner, grid(axis)[np.argmax(inner(grid(axis)), axis=-1)], axis, zooms)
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
    def best_of(points: Values) -> tuple[Values, Values]:
        points = np.clip(points, axis.low, axis.high)
        values = function(points)
        index = np.argmax(values, axis=-1)[..., None]
        return np.take_along_axis(points, index, -1)[..., 0], values.max(axis=-1)

    step = (axis.high - axis.low) / (axis.points - 1)
    for _ in range(zooms):
        step /= 4
        centre, height = best_of(centre[..., None] + step * np.arange(-3, 4))
    sides = np.clip(centre[..., None] + np.array([-step, step]), axis.low, axis.high)
    left, right = np.moveaxis(function(sides), -1, 0)
    with np.errstate(all="ignore"):
        shift = np.nan_to_num((right - left) / (2 * (2 * height - left - right)))
    return best_of(np.stack([centre + step * np.clip(shift, -1, 1), centre], axis=-1))
