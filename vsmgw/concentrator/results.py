"""Keeps the results of profiles that name the concentrator, and passes on pseudonymous ones."""

from typing import Annotated

import msgspec
from aiohttp import web

from vsmgw.protocol import wire
from vsmgw.service import https
from vsmgw.service.client import Client, UplinkError
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage import command_store as office
from vsmgw.storage import proofs
from vsmgw.storage.reading_store import CommandStore

_PAGE = 100


class _Head(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(max_length=64)]
    revision: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    gateway: str


class Results:
    def __init__(self, view: SiteView, store: CommandStore, client: Client) -> None:
        self._view, self._store, self._client = view, store, client

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post(wire.RESULTS_PATH, self._take),
            web.post(wire.RELAY_PATH, self._relay),
            web.get("/api/results", self._list),
        ]

    def _checked(self, host: str, envelope: wire.Envelope) -> office.SignedResult:
        try:
            head = msgspec.json.decode(envelope.result, type=_Head)
        except (msgspec.DecodeError, RecursionError) as error:
            raise https.Refusal(400, f"not a result: {error}") from None
        gateway, signature = (
            self._view.registry.gateways.get(head.gateway),
            envelope.signature or b"",
        )
        for point in reversed(gateway.keys if gateway and gateway.host == host else []):
            if proofs.holds(point, signature, wire.signed_result(envelope.result)):
                return office.SignedResult(
                    head.id, head.revision, head.gateway, point, signature, envelope.result
                )
        raise https.Refusal(403, "a result is not signed by one of this host's gateways")

    async def _take(self, request: web.Request) -> web.Response:
        host = https.caller(request, self._view, "host")
        asked = await https.msgpack_body(request, wire.Results)
        results = [self._checked(host, envelope) for envelope in asked.results]
        position = await self._store.add_results(asked.stretch, results)
        return https.msgpack_response(wire.Response(position))

    async def _relay(self, request: web.Request) -> web.Response:
        """Under this service's certificate, and with nothing of the host's."""
        https.caller(request, self._view, "host")
        parcel = await https.json_body(request, wire.Parcel)
        bare = msgspec.json.encode(wire.Parcel([wire.Envelope(e.result) for e in parcel.results]))
        try:
            await self._client.deliver(self._view.registry, request.match_info["recipient"], bare)
        except UplinkError as error:
            raise https.Refusal(502, str(error)) from None
        return https.json_response({})

    async def _list(self, request: web.Request) -> web.Response:
        https.caller(request, self._view, "headend")
        https.only(request, "after", "gateway")
        gateway, after = request.query.get("gateway"), https.number(request, "after")
        page = await self._store.results(gateway, after, _PAGE)
        position = page[-1][0] if page else after
        more = len(page) == _PAGE and str(request.rel_url.update_query(after=position))
        results = [msgspec.Raw(each.text.encode()) for _, each in page]
        return https.json_response({"results": results, "position": position, "next": more or None})
