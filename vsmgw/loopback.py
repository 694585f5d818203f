"""Tells the hosts that mean "this machine" to whoever connects, and so to a container itself."""

import socket
from contextlib import suppress
from ipaddress import ip_address


def is_loopback(host: str) -> bool:
    """Goes by the spelling alone, since a container may resolve a name differently."""
    host = host.lower().rstrip(".")
    with suppress(OSError, ValueError):
        # The resolver also takes short forms, such as 127.1.
        host = socket.inet_ntoa(socket.inet_aton(host))
    with suppress(ValueError):
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return address.is_loopback or address.is_unspecified
    return host == "localhost" or host.endswith(".localhost")
