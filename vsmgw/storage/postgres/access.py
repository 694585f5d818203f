"""How to reach a site's schema. It does not load the driver."""

import re
from urllib.parse import unquote

import msgspec

from vsmgw.errors import InputError
from vsmgw.loopback import is_loopback
from vsmgw.storage.postgres import parameters

_BAD_URL = (
    "the store's URL must be sqlite: or like postgresql://user@host:5432/database, "
    "with a password's / ? # and @ percent-encoded"
)
_HOST_AND_PORT = r"(\[[\w:.%]+\]|[\w.%-]*)(:\d{1,5})?"


class Access(msgspec.Struct, frozen=True):
    """All that is needed to use a site's schema. Its field names are stored in Swarm's secret."""

    url: str
    schema: str
    password: str | None
    # Encrypts the site's files in the database.
    key: bytes

    @property
    def shown_url(self) -> str:
        return shown(self.url)

    @property
    def description(self) -> str:
        return f"schema {self.schema} in {self.shown_url}"

    def __repr__(self) -> str:
        """Without the secrets."""
        return f"Access({self.shown_url}, {self.schema})"


def shown(url: str) -> str:
    """A URL from `split_password`, for messages and logs. It may still hold a key's password."""
    return re.sub(r"(?<=[?&]sslpassword=)[^&]*", "***", url)


def split_password(url: str) -> tuple[str, str | None]:
    """The URL without its password, and the password. No error repeats the URL."""
    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() not in ("postgresql", "postgres") or not rest.isprintable() or "#" in rest:
        raise InputError(_BAD_URL)
    place, _, query = rest.partition("?")
    authority, slash, database = place.partition("/")
    login, at_sign, hosts = authority.rpartition("@")
    # An unescaped / or ? in a password would leave the rest of it where messages show it.
    if "@" in database or not all(re.fullmatch(_HOST_AND_PORT, host) for host in hosts.split(",")):
        raise InputError(_BAD_URL)
    user, colon, quoted_password = login.partition(":")
    password = unquote(quoted_password) if colon else None
    options = []
    for option in filter(None, query.split("&")):
        name, equals_sign, value = option.partition("=")
        if not equals_sign:
            raise InputError(_BAD_URL)
        if name == "password":
            password = unquote(value)
        else:
            options.append(option)
    clean = f"postgresql://{user}{at_sign}{hosts}{slash}{database}"
    if options:
        clean += "?" + "&".join(options)
    return clean, password


def is_local(url: str) -> bool:
    """Whether any of its hosts is one that a container would take for itself."""
    hosts = parameters.in_url(url).get("host", "").split(",")
    # No host, or one that starts with a slash or an at sign, stands for a Unix socket.
    return any(not host or host.startswith(("/", "@")) or is_loopback(host) for host in hosts)
