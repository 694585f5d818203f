"""Plane geometry for server sites: points in a polygon, and the reach of a local outage."""

import numpy as np

from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats

# Halves, thirds and quarters of a rectangle's sides lie on this grid.
_STEPS = (48, 96, 192, 384)
_ENOUGH = 1500


def distances(points: Floats, others: Floats) -> Floats:
    across, along = (points[:, None, axis] - others[None, :, axis] for axis in (0, 1))
    return np.asarray(np.sqrt(across * across + along * along))


def _within(points: Floats, corners: Floats) -> Floats:
    """By the even-odd rule, with the border."""
    inside, border = np.zeros((2, len(points)), dtype=bool)
    tolerance = 1e-9 * np.ptp(corners, axis=0).max()
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        edge, offsets = end - start, points - start
        if (length := np.hypot(*edge)) > 0:
            side = (edge[0] * offsets[:, 1] - edge[1] * offsets[:, 0]) / length
            along = offsets @ edge / length
            border |= (abs(side) <= tolerance) & (abs(along - length / 2) <= length / 2 + tolerance)
            inside ^= ((start[1] > points[:, 1]) != (end[1] > points[:, 1])) & (side * edge[1] > 0)
    return points[inside | border]


def grid(corners: Floats) -> Floats:
    """Possible sites in a polygon: its corners, and a grid that is finer for a thin shape."""
    low, size = corners.min(axis=0), np.ptp(corners, axis=0)
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise InputError("the polygon has no area")
    for steps in _STEPS:
        across, along = np.meshgrid(*2 * [np.linspace(0, 1, steps + 1)])
        points = _within(low + size * np.column_stack([across.ravel(), along.ravel()]), corners)
        if len(points) >= _ENOUGH:
            break
    points = np.vstack([corners, points])
    _, distinct = np.unique(((points - low) / size).round(9), axis=0, return_index=True)
    return points[distinct]


def most_within(sites: Floats, radius: float) -> int:
    """The most sites that one disc covers: turn a disc about each site on its rim."""
    most = 1
    for site, gaps in zip(sites, distances(sites, sites), strict=True):
        near = (gaps > 0) & (gaps <= 2 * radius)
        offsets, half = sites[near] - site, np.arccos(gaps[near] / (2 * radius)) + 1e-9
        enters = (np.arctan2(offsets[:, 1], offsets[:, 0]) - half) % (2 * np.pi)
        # Twice round, for the arcs that cross the angle 0.
        enters = np.concatenate([enters, enters + 2 * np.pi])
        leaves, enters = np.sort(enters + 2 * np.tile(half, 2)), np.sort(enters)
        covered = np.arange(1, len(enters) + 1) - np.searchsorted(leaves, enters)
        most = max(most, int(covered.max(initial=0) + (gaps == 0).sum()))
    return most
