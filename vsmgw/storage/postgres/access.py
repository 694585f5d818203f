"""How to reach a site's schema. It does not load the driver."""

import re
from urllib.parse import unquote, urlsplit

import msgspec

from vsmgw.errors import InputError

_SHAPE = (
    "the store's URL must be sqlite: or like postgresql://user@host:5432/database, "
    "with a password's / ? # and @ percent-encoded"
)
_PASSWORD_OPTION = "password="


class Access(msgspec.Struct, frozen=True):
    """`key` encrypts the site's files in the database."""

    url: str
    schema: str
    password: str | None
    key: bytes

    def __repr__(self) -> str:
        return f"Access({self.url}, {self.schema})"


def split_password(url: str) -> tuple[str, str | None]:
    """The URL without its password, and that. No error repeats the URL."""
    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() not in ("postgresql", "postgres") or not rest.isprintable() or "#" in rest:
        raise InputError(_SHAPE)
    place, _, query = rest.partition("?")
    hosts, slash, database = place.partition("/")
    login, at, hosts = hosts.rpartition("@")
    # An unescaped / or ? in a password would leave the rest of it where messages show it.
    for host in hosts.split(","):
        if "@" in database or not re.fullmatch(r"(\[[\w:.%]+\]|[\w.%-]*)(:\d{1,5})?", host):
            raise InputError(_SHAPE)
    user, colon, password = login.partition(":")
    found, options = unquote(password) if colon else None, []
    for option in filter(None, query.split("&")):
        if option.startswith(_PASSWORD_OPTION):
            found = unquote(option.removeprefix(_PASSWORD_OPTION))
        elif "=" in option:
            options.append(option)
        else:
            raise InputError(_SHAPE)
    clean = f"postgresql://{user}{at}{hosts}{slash}{database}"
    return f"{clean}?{'&'.join(options)}" if options else clean, found


def is_local(url: str) -> bool:
    """Whether it names this machine in a way that a container would take for itself."""
    first = url.partition("://")[2].partition("/")[0].rpartition("@")[2].partition(",")[0]
    host = urlsplit(f"//{first}").hostname or "localhost"
    return host in ("localhost", "::1") or host.lower().startswith(("127.", "%2f"))
