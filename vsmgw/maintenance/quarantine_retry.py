"""Makes readings of what a meter sent before it had its key, or its energy unit.

The quarantined telegrams that decode now are sent to the running host again, with the meter's own
certificate and a stamp that says when they first came. So each takes the usual path, whichever
store the site has. They also stay in the quarantine. A second retry gives each the same time again,
and so stores nothing twice.
"""

import asyncio
from dataclasses import dataclass

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from vsmgw.errors import InputError, VsmgwError
from vsmgw.formats import FORMATS
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import CURABLE_CAUSES, Decoded
from vsmgw.gateway.lmn import replays
from vsmgw.metering.times import format_time
from vsmgw.mqtt import stamps
from vsmgw.pki.tls import client_context
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.meter_keys import context_of
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Heard, Rejected
from vsmgw.storage.quarantine import DOUBTFUL_TIME

_TIMEOUT_S = 20


@dataclass
class Retried:
    """What became of one meter's quarantined telegrams."""

    meter: str
    delivered: int = 0
    still_refused: int = 0
    # Why the latest of those still gives no reading.
    detail: str = ""

    def __str__(self) -> str:
        text = f"{self.meter}: {self.delivered} quarantined telegram(s) decoded and delivered"
        if self.still_refused:
            text += f"; {self.still_refused} still give no reading: {self.detail}"
        return text


def retry(site: Site, meter: str | None = None) -> list[Retried]:
    """For one meter, or for each active one. Those with nothing to retry are not in the result."""
    backend = open_backend(site)
    registry = backend.newest_registry()
    if meter is not None and meter not in registry.meters:
        raise InputError(f"this site has no meter {meter!r}; see `vsmgw meter list`")
    with backend.reader() as reader:
        entries = sorted(reader.quarantine(), key=lambda entry: entry.received_us)
    by_meter: dict[str, list[Rejected]] = {}
    for entry in entries:
        registered = registry.meters.get(entry.meter)
        is_wanted = meter in (None, entry.meter) and entry.cause in CURABLE_CAUSES
        if is_wanted and registered is not None and not registered.cert.revoked:
            by_meter.setdefault(entry.meter, []).append(entry)
    return [_retry_meter(site, registry, name, its) for name, its in by_meter.items()]


def _retry_meter(site: Site, registry: Registry, meter: str, entries: list[Rejected]) -> Retried:
    context = context_of(site, registry, meter)
    retried = Retried(meter)
    # The host takes all of these for late, so copies among them must be left out here.
    heard = Heard()
    decodable = []
    for entry in entries:
        decoded = _decode(entry, context)
        novelties = [
            replays.judge(heard, telegram, entry.received_us, may_be_late=False)
            for telegram in decoded.telegrams
        ]
        if replays.Novelty.NEW in novelties:
            decodable.append(entry)
        elif decoded.problems:
            retried.still_refused += 1
            retried.detail = decoded.problems[-1].detail
    if decodable:
        asyncio.run(_deliver(site, registry, meter, decodable))
    retried.delivered = len(decodable)
    return retried


def _decode(entry: Rejected, context: MeterContext) -> Decoded:
    for meter_format in FORMATS:
        if entry.topic == meter_format.topic_of(entry.meter):
            return meter_format.decoder.decode_whole(entry.payload, context)
    return Decoded()


async def _deliver(site: Site, registry: Registry, meter: str, entries: list[Rejected]) -> None:
    host = registry.gateways[registry.meters[meter].gateway].host
    address = site.address(registry, host, "lmn")
    client = aiomqtt.Client(
        address.host,
        address.port,
        protocol=aiomqtt.ProtocolVersion.V5,
        tls_context=client_context(site.ca_cert, *site.client("meter", meter)),
        timeout=_TIMEOUT_S,
    )
    try:
        async with client:
            for entry in entries:
                await client.publish(entry.topic, entry.payload, qos=1, properties=_stamp(entry))
    except aiomqtt.MqttError as error:
        raise VsmgwError(
            f"cannot deliver the quarantined telegrams of {meter} to {address} ({error}): "
            "start the site, then run `vsmgw quarantine SITE --retry`"
        ) from None


def _stamp(entry: Rejected) -> Properties:
    user_properties = [(stamps.READ_AT, format_time(entry.received_us))]
    if entry.detail.endswith(DOUBTFUL_TIME):
        user_properties.append((stamps.CLOCK, stamps.DOUBTFUL))
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.UserProperty = user_properties
    return properties
