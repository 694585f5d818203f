"""The home area network (HAN): a household, a technician and devices, each with its own routes."""

from aiohttp import web

from vsmgw.gateway.han import page_files
from vsmgw.gateway.han.access import Access
from vsmgw.gateway.han.consumer import Consumer
from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.devices import Devices
from vsmgw.gateway.han.logins import Account, LoginsInRecords
from vsmgw.gateway.han.prices import Prices
from vsmgw.gateway.han.technician import Technician
from vsmgw.service.logins import Logins, LoginsInMemory

__all__ = ["HanContext", "routes"]


def routes(context: HanContext) -> list[web.RouteDef]:
    journal = context.journal
    store = LoginsInRecords(journal.records) if journal.coordinator else LoginsInMemory[Account]()
    access = Access(context, Logins(store))
    return [
        *page_files.routes(),
        web.post("/api/login", access.log_in),
        web.post("/api/logout", access.log_out),
        *Consumer(context, access).routes(),
        *Prices(context, access).routes(),
        *Technician(context).routes(),
        *Devices(context).routes(),
    ]
