"""Takes observers' records, and puts them into the site's failure log."""

import re

from aiohttp import web

from vsmgw import failurelog
from vsmgw.concentrator.admission import Admission, post
from vsmgw.failurelog import Exposure, Failure
from vsmgw.protocol import probing, wire
from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.replica import Replica

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_LARGEST_OFFSET_S = 100 * 365 * 86_400


class Observations:
    """The route by which an observer keeps its log without access to the database."""

    def __init__(self, view: SiteView, replica: Replica | None, admission: Admission) -> None:
        self._view = view
        self._replica = replica
        self._admission = admission

    def routes(self) -> list[web.RouteDef]:
        return [post(probing.RECORDS_PATH, self._take)]

    async def _take(self, http: web.Request) -> web.Response:
        party = https.caller(http, self._view, probing.PROBE)
        if http.content_length is None or http.content_length > wire.SMALL_REQUEST_BYTES:
            raise https.Refusal(413, f"send up to {wire.SMALL_REQUEST_BYTES} bytes at once")
        async with self._admission.body(http, party) as data:
            records = https.from_json(http, data, list[Exposure | Failure])
            for record in records:
                if objection := _objection(record, self._view.registry.site):
                    raise https.Refusal(400, objection)
            if self._replica is None:
                raise https.Refusal(409, "only a site on PostgreSQL stores a failure log")
            await self._replica.write_failure_log(records)
        return https.json_response({})


def _objection(record: Exposure | Failure, site_id: str) -> str | None:
    """One bad record would make the whole log unreadable."""
    if record.v != failurelog.VERSION:
        return f"a record must have the version {failurelog.VERSION}"
    if record.site != site_id:
        return "a record is of another site"
    names = [record.observer or "", record.host]
    if isinstance(record, Failure):
        names.append(record.id)
    if not all(map(_NAME.fullmatch, names)):
        return "a record's observer, host or id is no name"
    times = failurelog.times_of(record).values()
    if min(times) < record.start:
        return "a record ends before it starts"
    is_in_range = all(1000 < moment.year < 9000 for moment in times)
    if not is_in_range or abs(record.clock_offset_s) > _LARGEST_OFFSET_S:
        return "a record's times are out of range"
    return None
