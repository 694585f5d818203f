"""Files signed commands with the administrator's service, wakes gateways, and waits for results."""

import http.client
import random
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any
from urllib.parse import urlencode, urlsplit

import msgspec

from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.pki import signing
from vsmgw.pki.tls import CONCENTRATOR_NAME, PartyRole, client_context
from vsmgw.protocol import commands
from vsmgw.protocol.commands import OPEN, Action, Command
from vsmgw.site import Site

Json = dict[str, Any]
_AT_ONCE, _POLL_S, _TIMEOUT_S = 100, 0.1, 60


class AdminClient:
    def __init__(self, site: Site, role: PartyRole, name: str, node: str | None = None) -> None:
        """`node` is where a swarm takes connections, if the settings do not say."""
        self._site, self.registry, self.name, self._node = site, site.registry(), name, node
        if name not in self.registry.parties or not self.registry.parties[name].is_active(role):
            raise InputError(f"this site has no {role} {name!r}; see `vsmgw party list`")
        cert, key = site.client(role, name)
        self._context = client_context(site.ca_cert, cert, key)
        self._key = signing.load_private_key(key.read_bytes())
        self._url = urlsplit(site.concentrator_url(self.registry))

    def ask(self, target: str, body: object = None) -> Any:
        address = (self._node or self._url.hostname or "", self._url.port or 443)
        try:
            with closing(http.client.HTTPConnection(*address)) as connection:
                with socket.create_connection(address, _TIMEOUT_S) as plain:
                    connection.sock = self._context.wrap_socket(
                        plain, server_hostname=CONCENTRATOR_NAME
                    )
                data = None if body is None else msgspec.json.encode(body)
                method, headers = "POST" if data else "GET", {"Content-Type": "application/json"}
                connection.request(method, self._url.path + target, data, headers)
                response = connection.getresponse()
                answer = msgspec.json.decode(response.read())
        except (OSError, http.client.HTTPException, msgspec.DecodeError) as error:
            raise VsmgwError(
                f"the administrator's service at {self._url.netloc} does not answer ({error}). "
                "It runs in the concentrator: see `vsmgw status`"
            ) from None
        if response.status != 200:
            raise VsmgwError(f"the administrator's service says: {answer.get('error')}")
        return answer

    def listed(self, after: int = 0, gateway: str | None = None) -> Iterator[Json]:
        query = urlencode({"after": after, **({"gateway": gateway} if gateway else {})})
        page = {"next": f"/api/commands?{query}"}
        while page["next"]:
            yield from (page := self.ask(page["next"]))["commands"]

    def signed(self, gateway: str, action: Action, expires_us: int) -> commands.Signed:
        head = (str(uuid.uuid4()), self.registry.site, gateway, self.name)
        return commands.sign(Command(1, *head, now_us(), expires_us, action), self._key)

    def wake_packet(self, gateway: str, time_us: int) -> bytes:
        return commands.wake_packet(self.registry.site, gateway, self.name, time_us, self._key)

    def wake(self, gateways: Iterable[str]) -> None:
        """One packet for each host, since a host calls for all its gateways at once."""
        for host, gateway in {self.registry.gateways[each].host: each for each in gateways}.items():
            address = self._site.address(self.registry, host, "wake")
            address = address._replace(host=self._node or address.host)
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            with socket.socket(family, socket.SOCK_DGRAM) as sender:
                sender.sendto(self.wake_packet(gateway, now_us()), address)

    def issue(self, actions: Mapping[str, Action], expires_us: int) -> list[Json]:
        filed, items = [], list(actions.items())
        # First results follow in this order, which must say nothing about a pseudonym.
        random.SystemRandom().shuffle(items)
        for at in range(0, len(items), _AT_ONCE):
            signed = [self.signed(*each, expires_us) for each in items[at : at + _AT_ONCE]]
            filed += self.ask("/api/commands", {"commands": signed})["commands"]
        self.wake(actions)
        return filed

    def configure(self, gateways: Iterable[str], text: str, expires_us: int) -> list[Json]:
        known = self.ask("/api/revisions")["revisions"]
        actions = {each: commands.Configure(known.get(each, 0) + 1, text) for each in gateways}
        return self.issue(actions, expires_us)

    def await_results(
        self, filed: list[Json], patience_s: float, advance: Callable[[], None] = lambda: None
    ) -> list[Json]:
        """Waits for as long as results keep coming."""
        found, deadline = {each["number"]: each for each in filed}, time.monotonic() + patience_s
        waiting = {number for number, each in found.items() if each["state"] in OPEN}
        while waiting and time.monotonic() < deadline:
            time.sleep(_POLL_S * (1 + len(waiting) / 500))
            for each in self.listed(min(waiting) - 1):
                if each["number"] in waiting:
                    found[each["number"]] = each
                    if each["state"] not in OPEN:
                        waiting.remove(each["number"])
                        deadline = time.monotonic() + patience_s
                        advance()
        return sorted(found.values(), key=lambda each: each["gateway"])
