"""Plane geometry for server sites: points in a polygon, and the reach of a local outage."""

import numpy as np

from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats

# Halves, thirds and quarters of a rectangle's sides lie on this grid.
_STEPS = (48, 96, 192, 384)
_ENOUGH = 1500


def distances(points: Floats, others: Floats) -> Floats:
    """A row for each of `points`, and a column for each of `others`."""
    across = points[:, None, 0] - others[None, :, 0]
    along = points[:, None, 1] - others[None, :, 1]
    return np.asarray(np.sqrt(across * across + along * along))


def _within(points: Floats, corners: Floats) -> Floats:
    """The points in the polygon or on its border, by the even-odd rule."""
    inside = np.zeros(len(points), dtype=bool)
    border = np.zeros(len(points), dtype=bool)
    tolerance = 1e-9 * np.ptp(corners, axis=0).max()
    _, y = points.T
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        edge = end - start
        length = np.hypot(*edge)
        if length == 0:
            continue
        # How far each point lies to the left of the edge, and how far along it.
        offsets = points - start
        side = (edge[0] * offsets[:, 1] - edge[1] * offsets[:, 0]) / length
        along = offsets @ edge / length
        border |= (abs(side) <= tolerance) & (abs(along - length / 2) <= length / 2 + tolerance)
        level_with_edge = (start[1] > y) != (end[1] > y)
        inside ^= level_with_edge & (side * edge[1] > 0)
    return points[inside | border]


def grid(corners: Floats) -> Floats:
    """Possible sites in a polygon: its corners, and a grid that is finer for a thin shape."""
    low = corners.min(axis=0)
    size = np.ptp(corners, axis=0)
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise InputError("the polygon has no area")
    for steps in _STEPS:
        shares = np.linspace(0, 1, steps + 1)
        across, along = np.meshgrid(shares, shares)
        points = _within(low + size * np.column_stack([across.ravel(), along.ravel()]), corners)
        if len(points) >= _ENOUGH:
            break
    points = np.vstack([corners, points])
    _, distinct = np.unique(((points - low) / size).round(9), axis=0, return_index=True)
    return points[distinct]


def most_within(sites: Floats, radius: float) -> int:
    """The most sites that one disc covers.

    A best disc can be moved until it has a site on its rim. So turn a disc about each site: every
    site nearby is covered over one arc of the turn, and the most arcs that overlap give the answer.
    """
    most = 1
    for site, gaps in zip(sites, distances(sites, sites), strict=True):
        near = (gaps > 0) & (gaps <= 2 * radius)
        offsets = sites[near] - site
        half_arc = np.arccos(gaps[near] / (2 * radius)) + 1e-9
        enters = (np.arctan2(offsets[:, 1], offsets[:, 0]) - half_arc) % (2 * np.pi)
        # Twice round, for the arcs that cross the angle 0.
        enters = np.concatenate([enters, enters + 2 * np.pi])
        leaves = np.sort(enters + 2 * np.tile(half_arc, 2))
        enters = np.sort(enters)
        covered = np.arange(1, len(enters) + 1) - np.searchsorted(leaves, enters)
        at_this_site = np.count_nonzero(gaps == 0)
        most = max(most, int(covered.max(initial=0) + at_this_site))
    return most
