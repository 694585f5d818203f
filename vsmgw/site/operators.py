"""Adds and revokes the people who may look at the console. Call these inside `provision`."""

import re

from vsmgw.errors import InputError
from vsmgw.pki import passwords
from vsmgw.site.registry import Operator, Registry

MAX_OPERATORS = 1000
# In lower case, since phones capitalise what is typed. It may be an e-mail address.
_NAME = re.compile(r"[a-z0-9][a-z0-9._@-]{0,63}")


def add(registry: Registry, name: str) -> str:
    """Returns the password. A name that was revoked may be added again."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} is not an operator's name: "
            "use up to 64 small letters, digits, '.', '_', '-', '@'"
        )
    active = active_names(registry)
    if name in active:
        raise InputError(f"{name} is an operator: `vsmgw operator password` makes a new password")
    if name not in registry.operators and len(registry.operators) >= MAX_OPERATORS:
        raise InputError(f"a site has up to {MAX_OPERATORS:,} operators, with the revoked ones")
    registry.operators[name] = Operator()
    return _give_password(registry.operators[name])


def new_password(registry: Registry, name: str) -> str:
    operator = _find(registry, name)
    if operator.revoked:
        raise InputError(f"{name} is revoked: `vsmgw operator add` lets them in again")
    return _give_password(operator)


def revoke(registry: Registry, name: str) -> None:
    _find(registry, name).password = None


def active_names(registry: Registry) -> list[str]:
    return [name for name, operator in registry.operators.items() if not operator.revoked]


def _find(registry: Registry, name: str) -> Operator:
    if name not in registry.operators:
        raise InputError(f"this site has no operator {name[:80]!r}; see `vsmgw operator list`")
    return registry.operators[name]


def _give_password(operator: Operator) -> str:
    password = passwords.generate()
    operator.password = passwords.digest(password.encode())
    return password
