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

from vsmgw.backoff import Backoff
from vsmgw.errors import InputError, VsmgwError
from vsmgw.metering.times import now_us
from vsmgw.pki import signing
from vsmgw.pki.tls import CONCENTRATOR_NAME, PartyRole, client_context
from vsmgw.protocol import commands
from vsmgw.protocol.commands import OPEN, Action, Command
from vsmgw.site import Site

Json = dict[str, Any]
_FILED_AT_ONCE = 100
# A woken gateway answers within tens of milliseconds, and one that was not may take a minute.
_FIRST_POLL_S = 0.02
_LONGEST_POLL_S = 0.1
_TIMEOUT_S = 60


class AdminClient:
    """Acts as one administrator or controller, whose key it takes from the site's folder.

    `node` is where a swarm takes connections, if the settings do not say.
    """

    def __init__(self, site: Site, role: PartyRole, name: str, node: str | None = None) -> None:
        self.registry = site.registry()
        self.name = name
        self._site = site
        self._node = node
        party = self.registry.parties.get(name)
        if party is None or not party.is_active(role):
            raise InputError(f"this site has no {role} {name!r}; see `vsmgw party list`")
        cert, key = site.client(role, name)
        self._context = client_context(site.ca_cert, cert, key)
        self._key = signing.load_private_key(key.read_bytes())
        self._url = urlsplit(site.concentrator_url(self.registry))

    def ask(self, target: str, body: object = None) -> Any:
        """Posts `body` as JSON, or without one makes a GET. Returns the JSON answer."""
        address = (self._node or self._url.hostname or "", self._url.port or 443)
        try:
            with closing(http.client.HTTPConnection(*address)) as connection:
                with socket.create_connection(address, _TIMEOUT_S) as plain:
                    # Or the request would wait 40 ms for TCP's delayed ack of the handshake.
                    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    connection.sock = self._context.wrap_socket(
                        plain, server_hostname=CONCENTRATOR_NAME
                    )
                data = None if body is None else msgspec.json.encode(body)
                method = "POST" if data else "GET"
                headers = {"Content-Type": "application/json"}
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
        query: Json = {"after": after}
        if gateway:
            query["gateway"] = gateway
        target = f"/api/commands?{urlencode(query)}"
        while target:
            page = self.ask(target)
            yield from page["commands"]
            target = page["next"]

    def signed(self, gateway: str, action: Action, expires_us: int) -> commands.Signed:
        command = Command(
            version=1,
            id=str(uuid.uuid4()),
            site=self.registry.site,
            gateway=gateway,
            issuer=self.name,
            issued_us=now_us(),
            expires_us=expires_us,
            action=action,
        )
        return commands.sign(command, self._key)

    def wake_packet(self, gateway: str, time_us: int) -> bytes:
        return commands.wake_packet(self.registry.site, gateway, self.name, time_us, self._key)

    def wake(self, gateways: Iterable[str]) -> None:
        """One packet for each host, since a host calls for all its gateways at once."""
        one_of_each_host = {self.registry.gateways[gateway].host: gateway for gateway in gateways}
        for host, gateway in one_of_each_host.items():
            address = self._site.address(self.registry, host, "wake")
            address = address._replace(host=self._node or address.host)
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            with socket.socket(family, socket.SOCK_DGRAM) as sender:
                sender.sendto(self.wake_packet(gateway, now_us()), address)

    def issue(self, actions: Mapping[str, Action], expires_us: int) -> list[Json]:
        """Files an action for each gateway, and wakes them. Returns the commands as filed."""
        gateways = list(actions)
        # First results follow in this order, which must say nothing about a pseudonym.
        random.SystemRandom().shuffle(gateways)
        filed = []
        for start in range(0, len(gateways), _FILED_AT_ONCE):
            some = gateways[start : start + _FILED_AT_ONCE]
            signed = [self.signed(gateway, actions[gateway], expires_us) for gateway in some]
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
        """The commands' latest states. It gives up once none has ended for `patience_s`."""
        latest = {command["number"]: command for command in filed}
        waiting = {number for number, command in latest.items() if command["state"] in OPEN}
        deadline = time.monotonic() + patience_s
        polls = Backoff(_FIRST_POLL_S, _LONGEST_POLL_S, jitter=0)
        while waiting and time.monotonic() < deadline:
            # A longer list costs the service more, so it is asked for less often.
            time.sleep(polls.next_delay_s() * (1 + len(waiting) / 500))
            for command in self.listed(after=min(waiting) - 1):
                number = command["number"]
                if number not in waiting:
                    continue
                latest[number] = command
                if command["state"] not in OPEN:
                    waiting.remove(number)
                    deadline = time.monotonic() + patience_s
                    advance()
        return sorted(latest.values(), key=lambda command: command["gateway"])
