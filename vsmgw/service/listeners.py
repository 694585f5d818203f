"""Opens a service's listening sockets."""

import errno
import os
import resource
import socket
from contextlib import ExitStack, suppress
from typing import Any

from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.layout import Address, Interface
from vsmgw.site.registry import Registry

# The kernel cuts this down to its own limit.
_BACKLOG = 65535
_MOST_DESCRIPTORS = 1 << 20
# macOS reports no hard limit, and yet may refuse more than this.
_MACOS_DESCRIPTORS = 10240
_LAST_PORT = 65535
_MOVE_PORTS = "base_port in vsmgw.toml moves all of a site's"


def raise_descriptor_limit() -> int:
    """Each connected meter is one descriptor, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = min(hard, _MOST_DESCRIPTORS) if hard > 0 else _MOST_DESCRIPTORS
    for wanted in (most, _MACOS_DESCRIPTORS):
        if wanted > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def _bind_datagrams(family: socket.AddressFamily, socket_address: Any) -> socket.socket:
    with ExitStack() as on_failure:
        bound = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        bound.bind(socket_address)
        bound.setblocking(False)
        on_failure.pop_all()
        return bound


def listen(
    address: Address, purpose: str, service: str | None = None, *, remedy: str = _MOVE_PORTS
) -> socket.socket:
    """`service` is named in an error, and `remedy` if the port is in use."""
    try:
        family, _, _, _, socket_address = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        if purpose == "wake":
            return _bind_datagrams(family, socket_address)
        dual_stack = address.host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(
            socket_address, family=family, backlog=_BACKLOG, dualstack_ipv6=dual_stack
        )
    except OSError as error:
        known = {
            errno.EADDRINUSE: f"the port is in use; {remedy}",
            errno.EADDRNOTAVAIL: "this machine has no such address",
        }
        cause = known.get(error.errno or 0, error.strerror)
        label = f"{purpose} of {service}" if service else purpose
        raise InputError(f"cannot listen on {address} ({label}): {cause}") from None
    listener.setblocking(False)
    # Connections inherit both.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    return listener


def port_in_environment(interface: Interface) -> int | None:
    variable = f"VSMGW_PORT_{interface.upper()}"
    text = os.environ.get(variable)
    if text is None:
        return None
    if not text.isdecimal() or int(text) > _LAST_PORT:
        raise InputError(f"{variable} must be a port number, not {text!r}")
    return int(text)


def open_interface(stack: ExitStack, interface: Interface, address: Address) -> list[socket.socket]:
    """Opens one interface's sockets, which close with `stack`.

    In a container, the environment overrides `address`. VSMGW_BIND_LMN and its like list the
    service's names on each network, and VSMGW_BIND is for all other interfaces. They may use
    variables: on Swarm, a replica's own name is in $HOSTNAME.
    """
    hosts = os.environ.get(f"VSMGW_BIND_{interface.upper()}") or os.environ.get("VSMGW_BIND")
    port = port_in_environment(interface)
    if port is None:
        port = address.port
    return [
        stack.enter_context(listen(Address(host, port), interface))
        for host in os.path.expandvars(hosts or address.host).split(",")
    ]


def open_all(
    stack: ExitStack, site: Site, registry: Registry, service: str
) -> dict[Interface, list[socket.socket]]:
    """Opens the service's sockets, which close with `stack`."""
    return {
        interface: open_interface(stack, interface, address)
        for interface, address in site.listeners(registry, service).items()
    }
