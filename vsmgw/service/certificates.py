"""When the certificates that a service depends on end.

The registry knows only each identity's newest certificate. After a renewal, a device goes on using
its old one until someone installs the new one. So a service notes which certificate each device
last showed, and goes by that for as long as the registry accepts more than one.
"""

import asyncio
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import NamedTuple

from vsmgw.metering.times import format_time
from vsmgw.pki.tls import Peer
from vsmgw.site.registry import Credential, Registry

ALARM_DAYS = 30
_DAY_S = 86_400
_NAMED = 20
HOLDERS_AT_ONCE = 2000
# The others are services, which renew by themselves, or people, who may not come back for months.
_FOLLOWED_ROLES = frozenset(
    ("meter", "relay", "consumer", "device", "controller", "headend", "probe")
)

# A role, an id and its credential.
Holder = tuple[str, str, Credential]


def label_of(role: str, name: str) -> str:
    """It is stored."""
    return name if role == name else f"{role} {name}"


class CertificatesInUse:
    """The end of the certificate that each device last showed, by its label."""

    def __init__(self) -> None:
        self.ends_s: dict[str, int] = {}
        # Rises whenever `ends_s` changes.
        self.revision = 0
        self._unsaved: dict[str, int] = {}

    def note(self, peer: Peer) -> None:
        """Only for a peer that was let in, so that the registry bounds the table."""
        if peer.role not in _FOLLOWED_ROLES:
            return
        label = label_of(peer.role, peer.id)
        if self.ends_s.get(label) != peer.expires_s:
            self.ends_s[label] = peer.expires_s
            self._unsaved[label] = peer.expires_s
            self.revision += 1

    def adopt(self, stored: Mapping[str, int]) -> None:
        """What was noted here and is not stored yet is newer."""
        merged = {**self.ends_s, **stored, **self._unsaved}
        if merged != self.ends_s:
            self.ends_s = merged
            self.revision += 1

    def unsaved(self) -> Mapping[str, int]:
        return self._unsaved

    def mark_saved(self, saved: Mapping[str, int]) -> None:
        for label, end_s in saved.items():
            if self._unsaved.get(label) == end_s:
                del self._unsaved[label]


class Outlook(NamedTuple):
    """When the first certificate ends, and what to do about those that end soon."""

    first_end_s: int
    alarms: list[str]


class Expiry:
    """Gives a service's outlook. It is asked often, and looks at a large registry only rarely."""

    def __init__(
        self, in_use: CertificatesInUse, holders: Callable[[Registry], Iterable[Holder]]
    ) -> None:
        self._in_use = in_use
        self._holders = holders
        self._registry: Registry | None = None
        self._made_for = (0, 0)
        self.latest = Outlook(0, [])

    def outlook(self, registry: Registry, now_s: float) -> Outlook:
        for _ in self._update(registry, now_s):
            pass
        return self.latest

    async def outlook_in_steps(self, registry: Registry, now_s: float) -> Outlook:
        """For a town's certificates. The event loop has a turn between the steps."""
        for _ in self._update(registry, now_s):
            await asyncio.sleep(0)
        return self.latest

    def _update(self, registry: Registry, now_s: float) -> Iterator[None]:
        minute = int(now_s // 60)
        made_for = (self._in_use.revision, minute)
        if registry is not self._registry or made_for != self._made_for:
            self.latest = yield from self._look(registry, now_s)
            self._registry = registry
            self._made_for = made_for

    def _look(self, registry: Registry, now_s: float) -> Generator[None, None, Outlook]:
        """It yields after each step."""
        soon_s = now_s + ALARM_DAYS * _DAY_S
        first_end_s = registry.ca_expires_s
        to_renew: list[tuple[int, str]] = []
        to_install: list[tuple[int, str]] = []
        for count, (role, name, credential) in enumerate(self._holders(registry), 1):
            if count % HOLDERS_AT_ONCE == 0:
                yield
            if credential.revoked:
                continue
            end_s = credential.expires_s
            if len(credential.serials) > 1:
                end_s = self._in_use.ends_s.get(label_of(role, name), end_s)
            first_end_s = min(first_end_s, end_s)
            if end_s < soon_s:
                due = to_renew if credential.expires_s < soon_s else to_install
                due.append((end_s, label_of(role, name)))
        alarms = []
        if registry.ca_expires_s < soon_s:
            alarms.append(
                f"the site's CA {_ending(registry.ca_expires_s, now_s)}, and cannot be renewed: "
                "make a new site"
            )
        if to_renew:
            alarms.append(
                f"{len(to_renew)} certificate(s) must be renewed: {_listed(to_renew, now_s)}; "
                f"run `vsmgw renew SITE --within {2 * ALARM_DAYS}`"
            )
        if to_install:
            alarms.append(
                f"{len(to_install)} device(s) still use an old certificate: "
                f"{_listed(to_install, now_s)}; install the new one, or for a device that is gone, "
                "run `vsmgw renew SITE ID --revoke-old`"
            )
        return Outlook(first_end_s, alarms)


def _ending(end_s: int, now_s: float) -> str:
    verb = "ended" if end_s < now_s else "ends"
    return f"{verb} at {format_time(end_s * 10**6)}"


def _listed(due: list[tuple[int, str]], now_s: float) -> str:
    """The most urgent first."""
    due = sorted(due)
    labels = ", ".join(label for _, label in due[:_NAMED])
    more = " and more" if len(due) > _NAMED else ""
    first_end_s, _ = due[0]
    return f"{labels}{more} (the first {_ending(first_end_s, now_s)})"
