"""Which ports lead to which replicas, as the balancer's command line says it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.errors import InputError

_LABEL = r"[\w-]{1,63}"
_PORT = r"\d{1,5}(?:/udp)?"
_ROUTE = re.compile(
    rf"(?P<name>{_LABEL}(?:\.{_LABEL})*\.?)"
    rf":(?P<ops_port>\d{{1,5}})=(?P<ports>{_PORT}(?:,{_PORT})*)",
    re.ASCII,
)


class Route(NamedTuple):
    """`name` resolves to every replica. A port leads to the same port of a replica."""

    name: str
    ops_port: int
    tcp: tuple[int, ...]
    udp: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        return self.name.removesuffix(".")

    def __str__(self) -> str:
        ports = [*map(str, self.tcp), *(f"{port}/udp" for port in self.udp)]
        return f"{self.name}:{self.ops_port}={','.join(ports)}"


def _parse(text: str) -> Route:
    if match := _ROUTE.fullmatch(text):
        ports = match["ports"].split(",")
        tcp = tuple(int(port) for port in ports if not port.endswith("/udp"))
        udp = tuple(int(port.removesuffix("/udp")) for port in ports if port.endswith("/udp"))
        ops_port = int(match["ops_port"])
        if all(0 < port < 65536 for port in (ops_port, *tcp, *udp)):
            return Route(match["name"], ops_port, tcp, udp)
    raise InputError(f"{text!r} is not a route, like h1:8885=8883,8884,8889/udp")


def _refuse_repeats(ports: list[int]) -> None:
    for port in ports:
        if ports.count(port) > 1:
            raise InputError(f"port {port} is given twice")


def parse_routes(texts: Sequence[str]) -> list[Route]:
    routes = [_parse(text) for text in texts]
    _refuse_repeats([port for route in routes for port in route.tcp])
    _refuse_repeats([port for route in routes for port in route.udp])
    return routes
