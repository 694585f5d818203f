"""Keeps the results of profiles that name the concentrator, and passes on pseudonymous ones."""

from typing import Annotated

import msgspec
from aiohttp import web

from vsmgw.concentrator.admission import Admission, post
from vsmgw.protocol import wire
from vsmgw.service import https
from vsmgw.service.client import Client, UplinkError
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage import packing, proofs
from vsmgw.storage.command_store import CommandStore, SignedResult
from vsmgw.storage.erasure.archive import begins_before

_PAGE = 100
# A parcel has about 1 MiB at most.
_RELAY_ROOM_BYTES = 4 << 20


class _Head(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(max_length=64)]
    revision: Annotated[int, msgspec.Meta(ge=1, le=2**53)]
    gateway: str


class Results:
    """The routes on which hosts deliver results, and the head end reads them."""

    def __init__(
        self, view: SiteView, store: CommandStore, admission: Admission, client: Client
    ) -> None:
        self._view = view
        self._store = store
        self._admission = admission
        self._client = client
        # One for each recipient, so that a slow one holds up neither the store nor another.
        self._relay_admissions: dict[str, Admission] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            post(wire.RESULTS_PATH, self._take),
            post(wire.RELAY_PATH, self._relay),
            web.get("/api/results", self._list),
        ]

    def _checked(self, host: str, envelope: wire.Envelope) -> SignedResult:
        try:
            head = msgspec.json.decode(envelope.result, type=_Head)
        except (msgspec.DecodeError, RecursionError) as error:
            raise https.Refusal(400, f"not a result: {error}") from None
        if packing.is_packed(envelope.result):
            # The store would give it back as another text than the one that was signed.
            raise https.Refusal(400, "not a result: the key `packed` is the store's own")
        gateway = self._view.registry.gateways.get(head.gateway)
        points = gateway.keys if gateway and gateway.host == host else []
        signature = envelope.signature or b""
        for point in reversed(points):
            if proofs.holds(point, signature, wire.signed_result(envelope.result)):
                return SignedResult(
                    head.id, head.revision, head.gateway, point, signature, envelope.result
                )
        raise https.Refusal(403, "a result is not signed by one of this host's gateways")

    def _is_erased(self, result: SignedResult) -> bool:
        erasure = self._view.registry.erasure_of(result.gateway)
        return erasure is not None and begins_before(result.text, erasure.before_us)

    async def _take(self, request: web.Request) -> web.Response:
        host = https.caller(request, self._view, "host")
        async with self._admission.body(request, host) as data:
            asked = https.from_msgpack(data, wire.Results)
            results = [self._checked(host, envelope) for envelope in asked.results]
            results = [result for result in results if not self._is_erased(result)]
            position = await self._store.add_results(asked.stretch, results)
        return https.msgpack_response(wire.Response(position))

    async def _relay(self, request: web.Request) -> web.Response:
        """Passes results on under this service's certificate, with nothing that names the host."""
        host = https.caller(request, self._view, "host")
        recipient = request.match_info["recipient"]
        if recipient not in self._view.registry.parties:
            raise https.Refusal(502, f"{recipient[:64]} is no recipient")
        if recipient not in self._relay_admissions:
            self._relay_admissions[recipient] = Admission(_RELAY_ROOM_BYTES)
        async with self._relay_admissions[recipient].body(request, host) as data:
            parcel = https.from_json(request, data, wire.Parcel)
            unsigned = [wire.Envelope(envelope.result) for envelope in parcel.results]
            bare = msgspec.json.encode(wire.Parcel(unsigned))
            try:
                await self._client.deliver(self._view.registry, recipient, bare)
            except UplinkError as error:
                raise https.Refusal(502, str(error)) from None
        return https.json_response({})

    async def _list(self, request: web.Request) -> web.Response:
        https.caller(request, self._view, "headend")
        https.only(request, "after", "gateway")
        position = https.number(request, "after")
        page = await self._store.results(request.query.get("gateway"), position, _PAGE)
        if page:
            position, _ = page[-1]
        next_url = str(request.rel_url.update_query(after=position)) if len(page) == _PAGE else None
        results = [msgspec.Raw(result.text.encode()) for _, result in page]
        return https.json_response({"results": results, "position": position, "next": next_url})
