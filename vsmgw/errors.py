"""The errors that a command reports in one line, with their exit codes."""


class VsmgwError(Exception):
    """A run or a check failed."""

    exit_code = 1


class InputError(VsmgwError):
    """The usage, a file or a setting is wrong. The message names the cause."""

    exit_code = 2


def check_version(what: object, found: int, supported: int) -> None:
    """Refuse a stored format that a newer release wrote."""
    if found > supported:
        raise InputError(
            f"{what} has format version {found}, but this vsmgw reads up to {supported}: "
            "upgrade vsmgw"
        )
