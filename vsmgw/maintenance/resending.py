"""Sends quarantined telegrams to their host, as their meter. aiomqtt would hide its answers."""

import time
from collections.abc import Callable

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from vsmgw.errors import VsmgwError
from vsmgw.metering.times import format_time
from vsmgw.mqtt import stamps
from vsmgw.pki.tls import client_context
from vsmgw.site import Site
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Rejected
from vsmgw.storage.quarantine import DOUBTFUL_TIME

_TIMEOUT_S = 20


def resend(site: Site, registry: Registry, meter: str, entries: list[Rejected]) -> list[Rejected]:
    """Returns those that the host has accepted."""
    address = site.address(registry, registry.host_of(meter), "lmn")
    # By packet id.
    answers: dict[int, ReasonCode] = {}

    def on_publish(_c: Client, _u: object, packet_id: int, reason: ReasonCode, _p: object) -> None:
        answers[packet_id] = reason

    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    client.on_publish = on_publish
    client.tls_set_context(client_context(site.ca_cert, *site.client("meter", meter)))
    sent = {}
    try:
        client.connect(address.host, address.port)
        _run_until(client, client.is_connected)
        for entry in entries:
            message = client.publish(entry.topic, entry.payload, qos=1, properties=_stamp(entry))
            sent[message.mid] = entry
        _run_until(client, lambda: len(answers) == len(sent))
    except OSError as error:
        raise VsmgwError(
            f"cannot deliver the quarantined telegrams of {meter} to {address} ({error}): "
            "start the site, then run `vsmgw quarantine SITE --retry`"
        ) from None
    finally:
        client.disconnect()
        if connected := client.socket():
            connected.close()
    return [entry for packet_id, entry in sent.items() if not answers[packet_id].is_failure]


def _run_until(client: Client, is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _TIMEOUT_S
    while not is_done():
        if client.loop(1) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise ConnectionError("the host has ended the connection")
        if time.monotonic() > deadline:
            raise TimeoutError(f"no answer in {_TIMEOUT_S} s")


def _stamp(entry: Rejected) -> Properties:
    user_properties = [(stamps.READ_AT, format_time(entry.received_us))]
    if entry.detail.endswith(DOUBTFUL_TIME):
        user_properties.append((stamps.CLOCK, stamps.DOUBTFUL))
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.UserProperty = user_properties
    return properties
