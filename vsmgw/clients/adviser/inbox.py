"""What any recipient has to do: check the sender, keep each revision once, and only then answer."""

import asyncio
import socket
import sqlite3
from pathlib import Path

import msgspec
from aiohttp import web
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.x509.oid import NameOID

from vsmgw.clients.adviser import advice
from vsmgw.pki import signing
from vsmgw.pki.tls import peer_of, server_context
from vsmgw.protocol import wire
from vsmgw.service import https
from vsmgw.storage import packing
from vsmgw.storage.data_files import claim
from vsmgw.storage.sqlite.database import Database


def _signer(envelope: wire.Envelope, ca: x509.Certificate) -> str | None:
    """The gateway whose certificate, issued by the site's CA, fits the signature."""
    try:
        certificate = x509.load_pem_x509_certificate((envelope.certificate or "").encode())
        certificate.verify_directly_issued_by(ca)
    except (ValueError, TypeError, InvalidSignature):
        return None
    subject = {attribute.oid: attribute.value for attribute in certificate.subject}
    key = certificate.public_key()
    is_gateway = subject.get(NameOID.ORGANIZATIONAL_UNIT_NAME) == "gateway"
    if not is_gateway or not isinstance(key, signing.PublicKey):
        return None
    if not signing.verify(key, envelope.signature or b"", wire.signed_result(envelope.result)):
        return None
    return str(subject[NameOID.COMMON_NAME])


def _keep(db: sqlite3.Connection, rows: list[tuple[str, int, str]]) -> None:
    db.executemany("INSERT OR IGNORE INTO results VALUES (?, ?, ?)", rows)


class Inbox:
    """Takes parcels of results into the adviser's own SQLite file."""

    def __init__(self, ca: Path, database: Database) -> None:
        self._ca = x509.load_pem_x509_certificate(ca.read_bytes())
        self._database = database

    async def take(self, request: web.Request) -> web.Response:
        role = peer_of(request.get_extra_info("peercert")).role
        if role not in ("host", "concentrator"):
            raise https.Refusal(403, "results come from a host or from the concentrator")
        parcel = await https.json_body(request, wire.Parcel)
        rows = []
        for envelope in parcel.results:
            try:
                result = msgspec.json.decode(envelope.result, type=advice.Result)
            except (msgspec.DecodeError, RecursionError) as error:
                raise https.Refusal(400, f"not a result: {error}") from None
            # The concentrator vouches for a pseudonym, and a gateway for its own name.
            if result.gateway is None:
                is_vouched_for = role == "concentrator"
            else:
                is_vouched_for = result.gateway == _signer(envelope, self._ca)
            if not is_vouched_for:
                raise https.Refusal(403, "a result is not signed by its gateway")
            rows.append((result.id, result.revision, packing.pack(envelope.result)))
        await self._database.write(_keep, rows)
        return https.json_response({})


async def serve(
    listener: socket.socket, ca: Path, cert: Path, key: Path, store: Path, stop: asyncio.Event
) -> None:
    context = server_context(ca, cert, key)
    with claim(store):
        database = Database(store, advice.SCHEMA)
        try:
            routes = [web.post("/{path:.*}", Inbox(ca, database).take)]
            async with https.serve(routes, [listener], context, None, wire.MAX_REQUEST_BYTES):
                await stop.wait()
        finally:
            database.close()
