"""What the decoders are told about each meter."""

from vsmgw.formats.format import MeterContext
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.config import load_zone


class MeterContexts:
    """Gathers a meter's settings from the site, as they are now."""

    def __init__(self, view: SiteView) -> None:
        self._view = view

    def of(self, meter: str) -> MeterContext:
        zone_name = self._view.site.config.gateway.timezone
        registered = self._view.registry.meters.get(meter)
        if registered is not None and registered.timezone:
            zone_name = registered.timezone
        return MeterContext(zone=load_zone(zone_name))
