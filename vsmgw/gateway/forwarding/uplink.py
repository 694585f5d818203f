"""What a host asks of the WAN. Every connection starts here."""

from typing import TypeVar

import msgspec

from vsmgw.gateway.forwarding.stream import RequestStream
from vsmgw.pki.tls import CONCENTRATOR_NAME
from vsmgw.protocol import commands, tariffs, wire
from vsmgw.service.client import JSON, Client, UplinkError
from vsmgw.service.clock import SYSTEM_CLOCK
from vsmgw.service.lifecycle import SiteView

T = TypeVar("T")
_MSGPACK = {"Content-Type": wire.CONTENT_TYPE}


class Uplink:
    """A host's requests to the concentrator and to recipients. Each may raise UplinkError."""

    def __init__(self, view: SiteView, client: Client) -> None:
        self._view = view
        self._client = client
        self._base_url = view.site.concentrator_url(view.registry)
        stream_url = self._base_url + wire.STREAM_PATH
        self._stream = RequestStream(client, stream_url, CONCENTRATOR_NAME, SYSTEM_CLOCK)

    async def _ask(self, path: str, request: object, kind: type[T]) -> T:
        return await self._post(path, msgspec.msgpack.encode(request), kind)

    async def _post(self, path: str, data: bytes, kind: type[T]) -> T:
        answer = await self._client.post(self._base_url + path, CONCENTRATOR_NAME, data, _MSGPACK)
        return self._decode(answer, kind)

    def _decode(self, answer: bytes, kind: type[T]) -> T:
        try:
            return msgspec.msgpack.decode(answer, type=kind)
        except msgspec.DecodeError as error:
            raise UplinkError(f"{self._base_url}: {error}") from None

    async def batches(self, request: wire.Request) -> wire.Response:
        data = msgspec.msgpack.encode(request)
        answer = await self._stream.ask(data)
        if answer is None:
            return await self._post(wire.PATH, data, wire.Response)
        response = self._decode(answer, wire.Response)
        if self._client.on_time is not None and response.time_us is not None:
            self._client.on_time(response.time_us)
        return response

    async def call(self, call: commands.Call) -> commands.Answer:
        return await self._ask(wire.CALL_PATH, call, commands.Answer)

    async def results(self, results: wire.Results) -> wire.Response:
        return await self._ask(wire.RESULTS_PATH, results, wire.Response)

    async def tariffs(self, offer: tariffs.Offer) -> tariffs.Lacking:
        return await self._ask(tariffs.PATH, offer, tariffs.Lacking)

    async def deliver(self, recipient: str, parcel: wire.Parcel, *, pseudonym: bool) -> None:
        """Sends results to a third party.

        Under a pseudonym they go by way of the concentrator, because this host's certificate and
        address would tell who sent them.
        """
        data = msgspec.json.encode(parcel)
        if pseudonym:
            path = wire.RELAY_PATH.format(recipient=recipient)
            await self._client.post(self._base_url + path, CONCENTRATOR_NAME, data, JSON)
        else:
            await self._client.deliver(self._view.registry, recipient, data)
