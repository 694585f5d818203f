"""Compares what a release answered with what another version answers."""

import math


def differences(expected, found, path=""):
    """Where `found` departs from `expected`, for JSON values. An object may gain keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        problems = [f"{path}.{key} is gone" for key in expected if key not in found]
        for key in expected.keys() & found.keys():
            problems += differences(expected[key], found[key], f"{path}.{key}")
        return problems
    if isinstance(expected, list) and isinstance(found, list):
        if len(expected) != len(found):
            return [f"{path or 'it'} has {len(found)} items, not {len(expected)}"]
        problems = []
        for index, item in enumerate(expected):
            problems += differences(item, found[index], f"{path}[{index}]")
        return problems
    if isinstance(expected, float) and isinstance(found, int | float):
        # A fit's last digits depend on the processor and on scipy's version.
        is_same = math.isclose(expected, found, rel_tol=1e-4, abs_tol=1e-9)
    else:
        is_same = expected == found
    return [] if is_same else [f"{path or 'it'} is {found!r}, not {expected!r}"]
