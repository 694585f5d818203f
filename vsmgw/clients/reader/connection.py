"""One MQTT 5 connection to the gateway, and what to check when it cannot be made."""

import socket
import ssl
import time
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.identity import Credentials, Identity
from vsmgw.clients.reader.records import Record
from vsmgw.clients.reader.sources import Address
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time, parse_time
from vsmgw.mqtt import stamps

MAX_IN_FLIGHT = 64
_KEEP_ALIVE_S = 60
_TIMEOUT_S = 10
# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE = (9, 10)
_WRONG_NAME = (62, 64)


class LinkError(Exception):
    """There is no connection. The message says why, and what to check."""


class Gateway(NamedTuple):
    """Where to connect, and as whom."""

    address: Address
    credentials: Credentials
    identity: Identity


class Connection:
    """Sends and collects PUBACKs. It never resends: after a break, the spool is read again."""

    def __init__(self, gateway: Gateway, client_id: str, clock: ReaderClock) -> None:
        self.was_told_time = False
        self._gateway = gateway
        self._clock = clock
        self._asked_us = 0
        self._answer: ReasonCode | None = None
        self._acks: list[tuple[int, ReasonCode]] = []
        self._client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=MQTTProtocolVersion.MQTTv5
        )
        self._client.connect_timeout = _TIMEOUT_S
        self._client.max_inflight_messages = MAX_IN_FLIGHT
        self._client.on_socket_open = self._on_socket_open
        self._client.on_connect = self._on_connect
        self._client.on_publish = self._on_publish

    def open(self) -> None:
        """Raises LinkError."""
        address = self._gateway.address
        self._client.tls_set_context(self._tls_context())
        properties = _properties(PacketTypes.CONNECT, {stamps.TELL_TIME: "yes"})
        try:
            self._client.connect(*address, _KEEP_ALIVE_S, clean_start=True, properties=properties)
        except OSError as error:
            raise LinkError(_explain(error, self._gateway)) from None
        deadline = time.monotonic() + _TIMEOUT_S
        while self._answer is None and self._client.loop(1) == MQTTErrorCode.MQTT_ERR_SUCCESS:
            if self._answer is None and time.monotonic() > deadline:
                raise LinkError(f"the gateway at {address} does not answer")
        if self._answer is None:
            raise LinkError(
                f"the gateway at {address} hung up. Check that --cert is of its site and has not "
                "expired, and that the port is the one for meters"
            )
        if self._answer.is_failure:
            raise LinkError(
                f"the gateway at {address} refuses {self._gateway.identity} ({self._answer}). "
                "It may be revoked, or belong to another host: `vsmgw logs` there says which"
            )

    def send(self, meter: str, record: Record) -> int:
        """Returns the packet id that its PUBACK will have."""
        time_us, is_doubtful = self._clock.time_to_send(record.stamp)
        pairs = {stamps.READ_AT: format_time(time_us), stamps.FRAME_ID: record.id.hex()}
        if is_doubtful:
            pairs[stamps.CLOCK] = stamps.DOUBTFUL
        properties = _properties(PacketTypes.PUBLISH, pairs)
        topic = f"meters/{meter}/{record.topic}"
        return self._client.publish(topic, record.frame, qos=1, properties=properties).mid

    def receive(self, timeout_s: float) -> list[tuple[int, ReasonCode]]:
        """The PUBACKs that have come, by packet id. Raises LinkError once there are no more."""
        result = self._client.loop(timeout_s)
        acks = self._acks
        self._acks = []
        if result != MQTTErrorCode.MQTT_ERR_SUCCESS and not acks:
            raise LinkError(f"the connection to the gateway at {self._gateway.address} has ended")
        return acks

    def close(self) -> None:
        self._client.disconnect()
        if connected := self._client.socket():
            connected.close()
        # They refer back to this object, and would keep its buffers until a full collection.
        self._client.on_socket_open = None
        self._client.on_connect = None
        self._client.on_publish = None

    def _tls_context(self) -> ssl.SSLContext:
        credentials = self._gateway.credentials
        try:
            identity = credentials.identity()
            context = credentials.context()
        except InputError as error:
            raise LinkError(str(error)) from None
        if identity != self._gateway.identity:
            raise LinkError(
                f"{credentials.cert} is now of {identity}, "
                f"but the spool is of {self._gateway.identity}"
            )
        return context

    def _on_socket_open(self, *_: object) -> None:
        self._asked_us = self._clock.boot_us()

    def _on_connect(
        self,
        _client: Client,
        _userdata: object,
        _flags: object,
        reason: ReasonCode,
        properties: Properties | None,
    ) -> None:
        self._answer = reason
        told = dict(getattr(properties, "UserProperty", ()))
        with suppress(KeyError, ValueError):
            time_us = parse_time(told[stamps.TIME])
            self._clock.hear_gateway(time_us, self._asked_us, self._clock.boot_us())
            self.was_told_time = True

    def _on_publish(
        self, _client: Client, _userdata: object, packet_id: int, reason: ReasonCode, _: object
    ) -> None:
        self._acks.append((packet_id, reason))


def _properties(packet_type: int, pairs: dict[str, str]) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    properties.UserProperty = list(pairs.items())
    return properties


def _explain(error: OSError, gateway: Gateway) -> str:
    address = gateway.address
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_NAME:
            return (
                f"the gateway's certificate is not for the name {address.host}. Connect by a name "
                f"that it has, or add this one there with `vsmgw configure --name {address.host}`"
            )
        if error.verify_code in _OUT_OF_DATE:
            return (
                f"the gateway's {error.verify_message}. Check this machine's clock, "
                "or run `vsmgw renew` there"
            )
        return (
            f"the gateway at {address} is not of the site of {gateway.credentials.ca} "
            f"({error.verify_message}). Give that site's public/ca.crt as --ca"
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return (
            f"TLS with {address} failed. Check that the port is the gateway's for meters, "
            "and that --cert is of its site and has not expired"
        )
    if isinstance(error, socket.gaierror):
        return f"the name {address.host} is not known ({error.strerror}). Check --connect"
    return (
        f"cannot reach the gateway at {address} ({error.strerror or 'no answer'}). Check that the "
        "site is up, and listens on this address (`vsmgw configure --listen`)"
    )
