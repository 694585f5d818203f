"""libpq's connection parameters: where their values come from, and which ones vsmgw honours.

asyncpg knows only some of them, and would send the others to the server as settings, or ignore
them. So the URL is taken apart here. The tables have every parameter of libpq 18. A name that is
in none of them is a setting for the server. This module does not load the driver.
"""

import configparser
import os
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus

from vsmgw.errors import InputError

Parameters = Mapping[str, str]

# These name a file on the client's machine.
FILES = ("sslrootcert", "sslcrl", "sslcert", "sslkey", "passfile")
# As `sslrootcert`, it stands for the authorities that the operating system trusts.
SYSTEM = "system"
# asyncpg treats these as libpq does.
FOR_DRIVER = (
    *FILES,
    "user",
    "dbname",
    "sslmode",
    "sslpassword",
    "sslnegotiation",
    "ssl_min_protocol_version",
    "ssl_max_protocol_version",
    "krbsrvname",
    "gsslib",
    "options",
)
_NUMBERS = (
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
)
_OTHERS = ("host", "port", "password", "service", "application_name", "fallback_application_name")


class _Limit(NamedTuple):
    """The values of a parameter that can be honoured, and why no other can."""

    values: tuple[str, ...]
    reason: str


_NO_SCRAM_KEYS = _Limit((), "the driver needs the password itself")
_NO_OAUTH = _Limit((), "the driver has no OAuth")
_USE_SSLMODE = _Limit((), "use sslmode")
_ONE_PROTOCOL = "the driver speaks protocol 3.0"
_LIMITS = {
    "channel_binding": _Limit(
        ("disable", "prefer"),
        "the driver has no channel binding; sslmode=verify-full also proves who the server is",
    ),
    "require_auth": _Limit(
        (), "the driver lets the server choose; sslmode=verify-full proves who the server is"
    ),
    "requirepeer": _Limit((), "the driver cannot check who owns a socket"),
    "gssencmode": _Limit(("disable", "prefer"), "the driver encrypts only with TLS"),
    "gssdelegation": _Limit(("0",), "the driver delegates no credentials"),
    "sslcertmode": _Limit(("allow",), "the driver sends a certificate whenever it has one"),
    "sslcompression": _Limit(("0",), "TLS is never compressed"),
    "sslcrldir": _Limit((), "put the lists into one file, and name it in sslcrl"),
    "sslkeylogfile": _Limit((), "keys are never logged"),
    "sslsni": _Limit(("1",), "the driver always sends the server's name"),
    "ssl": _USE_SSLMODE,
    "requiressl": _USE_SSLMODE,
    "hostaddr": _Limit((), "the driver cannot keep a name and its address apart; use host"),
    "target_session_attrs": _Limit(
        ("any", "primary", "read-write"), "vsmgw needs the server that takes writes"
    ),
    "load_balance_hosts": _Limit(("disable",), "only one server takes writes"),
    "client_encoding": _Limit(("utf8", "utf-8", "unicode", "auto"), "the driver uses UTF8"),
    "replication": _Limit(("0", "false", "no", "off"), "vsmgw needs an ordinary session"),
    "min_protocol_version": _Limit(("3.0",), _ONE_PROTOCOL),
    "max_protocol_version": _Limit(("3.0", "3.2", "latest"), _ONE_PROTOCOL),
    "scram_client_key": _NO_SCRAM_KEYS,
    "scram_server_key": _NO_SCRAM_KEYS,
    "oauth_issuer": _NO_OAUTH,
    "oauth_client_id": _NO_OAUTH,
    "oauth_client_secret": _NO_OAUTH,
    "oauth_scope": _NO_OAUTH,
}
KNOWN = frozenset((*FOR_DRIVER, *_NUMBERS, *_OTHERS, *_LIMITS))

# libpq's variables that say where to connect, or how safely.
_VARIABLES = {
    "PGHOST": "host",
    "PGHOSTADDR": "hostaddr",
    "PGPORT": "port",
    "PGUSER": "user",
    "PGDATABASE": "dbname",
    "PGPASSFILE": "passfile",
    "PGSSLMODE": "sslmode",
    "PGSSLROOTCERT": "sslrootcert",
    "PGSSLCRL": "sslcrl",
    "PGSSLCRLDIR": "sslcrldir",
    "PGSSLCERT": "sslcert",
    "PGSSLKEY": "sslkey",
    "PGSSLCERTMODE": "sslcertmode",
    "PGSSLNEGOTIATION": "sslnegotiation",
    "PGSSLMINPROTOCOLVERSION": "ssl_min_protocol_version",
    "PGSSLMAXPROTOCOLVERSION": "ssl_max_protocol_version",
    "PGCHANNELBINDING": "channel_binding",
    "PGREQUIREAUTH": "require_auth",
    "PGREQUIREPEER": "requirepeer",
    "PGGSSENCMODE": "gssencmode",
}
_HOME_FILES = {
    "sslrootcert": ".postgresql/root.crt",
    "sslcrl": ".postgresql/root.crl",
    "sslcert": ".postgresql/postgresql.crt",
    "sslkey": ".postgresql/postgresql.key",
}
# Read at import, because a service hides the system's authorities from aiohttp as it starts.
_CHOSEN_SYSTEM_ROOTS = os.environ.get("SSL_CERT_FILE")
_USUAL_SYSTEM_ROOTS = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt")
_LARGEST_NUMBER = 2**31 - 1
_LARGEST_PORT = 65535


class Server(NamedTuple):
    """One of the URL's hosts. None stands for the driver's default."""

    host: str | None
    port: int | None

    def __str__(self) -> str:
        return f"{self.host or 'localhost'}:{self.port or 5432}"


class Implied(NamedTuple):
    """A parameter that the URL leaves to this machine."""

    name: str
    value: str
    source: str


def _host_and_port(text: str) -> tuple[str, str]:
    if text.startswith("["):
        host, _, rest = text[1:].partition("]")
        return unquote(host), rest.removeprefix(":")
    host, _, port = text.partition(":")
    return unquote(host), port


def in_url(url: str) -> dict[str, str]:
    """All that a URL from `split_password` says. As in libpq, its query has the last word."""
    _, _, rest = url.partition("://")
    place, _, query = rest.partition("?")
    authority, _, database = place.partition("/")
    user, _, addresses = authority.rpartition("@")
    hosts, ports = zip(*map(_host_and_port, addresses.split(",")), strict=True)
    found = {"user": unquote(user), "dbname": unquote(database), "host": ",".join(hosts)}
    if any(ports):
        found["port"] = ",".join(ports)
    for option in filter(None, query.split("&")):
        quoted_name, _, value = option.partition("=")
        name = unquote(quoted_name)
        # Release 0.1.0 took these two forms, which libpq does not know.
        if name == "database":
            name = "dbname"
        found[name] = unquote_plus(value) if name == "options" else unquote(value)
    return {name: value for name, value in found.items() if value}


def with_parameters(url: str, changes: Parameters) -> str:
    """The URL with these values in its query. The rest keeps its spelling."""
    if not changes:
        return url
    place, _, query = url.partition("?")
    options = [each for each in query.split("&") if each and each.split("=")[0] not in changes]
    options += [f"{name}={quote(value)}" for name, value in changes.items()]
    return f"{place}?{'&'.join(options)}"


def is_readable_file(path: str | Path) -> bool:
    return "\0" not in str(path) and os.access(path, os.R_OK) and Path(path).is_file()


def _in_home(relative: str) -> str:
    # Path.expanduser raises for a user without a home, as a container's may be.
    return os.path.expanduser(f"~/{relative}")  # noqa: PTH111


def _in_service_file(service: str) -> Iterator[Implied]:
    path = os.environ.get("PGSERVICEFILE") or _in_home(".pg_service.conf")
    sections = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        sections.read(path)
    except (configparser.Error, UnicodeError):
        raise InputError(f"service: {path} is not a service file") from None
    if not sections.has_section(service):
        raise InputError(f"service: there is no [{service}] in {path}")
    for name, value in sections.items(service):
        yield Implied(name, value, path)


def implied(given: Parameters) -> list[Implied]:
    """What the service file, libpq's variables and the home folder add, in that order."""
    offers = list(_in_service_file(given["service"])) if "service" in given else []
    for variable, name in _VARIABLES.items():
        offers.append(Implied(name, os.environ.get(variable, ""), variable))
    taken: dict[str, Implied] = {}
    for offer in offers:
        if offer.value and offer.name not in given:
            taken.setdefault(offer.name, offer)
    so_far = {**given, **{name: each.value for name, each in taken.items()}}
    if so_far.get("sslmode", "prefer") not in ("disable", "allow", "prefer"):
        for name, relative in _HOME_FILES.items():
            path = _in_home(relative)
            if name not in so_far and is_readable_file(path):
                taken[name] = Implied(name, path, path)
    return list(taken.values())


def _system_roots_file() -> str:
    if _CHOSEN_SYSTEM_ROOTS:
        return _CHOSEN_SYSTEM_ROOTS
    # A Python that was built elsewhere may have a path that this machine lacks.
    built_in = ssl.get_default_verify_paths().openssl_cafile
    return next(filter(is_readable_file, (built_in, *_USUAL_SYSTEM_ROOTS)), built_in)


def for_system_roots(given: Parameters) -> dict[str, str]:
    """The values that say the same as `sslrootcert=system`, if that is given."""
    if given.get("sslrootcert") != SYSTEM:
        return {}
    if given.get("sslmode", "verify-full") != "verify-full":
        # Anyone can get a certificate for some name from a public authority.
        raise InputError("sslrootcert=system needs sslmode=verify-full")
    return {"sslmode": "verify-full", "sslrootcert": _system_roots_file()}


def _is_number(text: str, largest: int) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= largest


def check_file(name: str, path: str) -> None:
    if not is_readable_file(path):
        raise InputError(f"{name}: there is no readable file {path}")
    if name == "passfile" and Path(path).stat().st_mode & 0o077:
        raise InputError(f"passfile: others may read {path}; run chmod 600 on it")


def _check(name: str, value: str) -> None:
    if limit := _LIMITS.get(name):
        if not limit.values:
            raise InputError(f"{name} is not supported: {limit.reason}")
        if value.lower() not in limit.values:
            raise InputError(f"{name}={value} is not supported: {limit.reason}")
    elif name in _NUMBERS and not _is_number(value, _LARGEST_NUMBER):
        raise InputError(f"{name} must be a whole number from 0, and is {value!r}")


def effective(url: str) -> dict[str, str]:
    """The parameters of a connection from this machine. Refuses any that cannot be honoured."""
    found = in_url(url)
    for name, value in found.items():
        _check(name, value)
    for name, value, source in implied(found):
        try:
            _check(name, value)
        except InputError as error:
            raise InputError(f"{error} (set by {source})") from None
        found[name] = value
    found |= for_system_roots(found)
    for name in FILES:
        is_used = name == "passfile" or found.get("sslmode") != "disable"
        if name in found and is_used:
            check_file(name, found[name])
    return found


def servers(parameters: Parameters) -> list[Server]:
    hosts = parameters.get("host", "").split(",")
    ports = parameters.get("port", "").split(",")
    if len(ports) == 1:
        ports *= len(hosts)
    if len(ports) != len(hosts):
        raise InputError(f"port: there are {len(ports)} ports for {len(hosts)} hosts")
    if not all(_is_number(port, _LARGEST_PORT) for port in ports if port):
        raise InputError(f"port must be 0-{_LARGEST_PORT}")
    return [
        Server(host or None, int(port) if port else None)
        for host, port in zip(hosts, ports, strict=True)
    ]


def server_settings(parameters: Parameters) -> dict[str, str]:
    return {name: value for name, value in parameters.items() if name not in KNOWN}
