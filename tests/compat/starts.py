"""Whether a release's image understands the arguments and variables that it is started with."""

import re

from tests.compat import surface

_VARIABLE = re.compile(r"VSMGW_\w+")


def refusals(release_number, starts):
    """What it would not understand. A start is a list of arguments and one of variables' names."""
    released = surface.snapshot(release_number)
    known = [name for file in surface.DEPLOY_FILES for name in released[f"deploy/{file}"]]
    found = []
    for (command, *arguments), variables in starts:
        accepted = released.get(f"command vsmgw {command}")
        if accepted is None:
            found.append(f"the command {command}")
            continue
        found += [f"{command} {each}" for each in _unknown_arguments(arguments, accepted)]
        for variable in filter(_VARIABLE.fullmatch, variables):
            if f"gives {variable}" not in known:
                found.append(f"{command} with {variable}")
    return found


def _unknown_arguments(arguments, accepted):
    remaining = iter(arguments)
    position = 0
    for argument in remaining:
        if f"{argument} VALUE" in accepted:
            next(remaining)
        elif argument.startswith("-"):
            if argument not in accepted:
                yield argument
        elif f"argument {position} may be repeated" not in accepted:
            position += 1
            if f"argument {position}" not in accepted:
                yield argument
