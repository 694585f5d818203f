"""Which ports lead to which replicas, as the door's command line says it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.errors import InputError

_ROUTE = re.compile(r"([\w-]{1,63}(?:\.[\w-]{1,63})*\.?):(\d{1,5})=(.+)", re.A)
_PORT = re.compile(r"(\d{1,5})(/udp)?", re.A)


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
    found = _ROUTE.fullmatch(text)
    ports = [_PORT.fullmatch(each) for each in found[3].split(",")] if found else []
    if found and all(ports):
        tcp = tuple(int(port[1]) for port in ports if port and not port[2])
        udp = tuple(int(port[1]) for port in ports if port and port[2])
        if all(0 < port < 65536 for port in (int(found[2]), *tcp, *udp)):
            return Route(found[1], int(found[2]), tcp, udp)
    raise InputError(f"{text!r} is not a route, like h1:8885=8883,8884,8889/udp")


def parse_routes(texts: Sequence[str]) -> list[Route]:
    routes = [_parse(text) for text in texts]
    for ports in ([p for r in routes for p in r.tcp], [p for r in routes for p in r.udp]):
        if twice := [port for port in ports if ports.count(port) > 1]:
            raise InputError(f"port {twice[0]} is given twice")
    return routes
