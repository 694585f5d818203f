"""How storage fails."""

from vsmgw.errors import VsmgwError


class UnavailableError(VsmgwError):
    """The same call may succeed later: the disk is full or failing, or the database is away."""


class StoreRefusedError(UnavailableError):
    """The database says no: the settings are wrong, or its own were changed.

    A running service keeps trying.
    """

    exit_code = 2


class DamagedError(VsmgwError):
    """Stored data is not what was written. Trying again does not help."""

    exit_code = 2

    def __init__(self, path: object, detail: object) -> None:
        super().__init__(f"{path} is damaged ({detail}), and was left as it is: run `vsmgw check`")
        self.detail = str(detail)
