"""What the decoders are told about each meter."""

from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.formats.format import MeterContext, MeterKeys
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.config import load_zone
from vsmgw.site.meter_keys import context_with
from vsmgw.site.registry import Registry


class _Loaded(NamedTuple):
    key_number: int
    # None while the file is missing or damaged.
    keys: MeterKeys | None


class MeterContexts:
    """Gathers a meter's settings from the site, as they are now. It loads a key on first use."""

    def __init__(self, view: SiteView) -> None:
        self._view = view
        self._loaded: dict[str, _Loaded] = {}
        view.on_change(self._forget_old_keys)

    def of(self, meter: str) -> MeterContext:
        """Afterwards, the view's registry is the one that the context was made from."""
        site = self._view.site
        # A key that was set a moment ago must open this very message.
        registered = self._view.refresh().meters.get(meter)
        if registered is None:
            return MeterContext(zone=load_zone(site.config.gateway.timezone))
        keys = self._keys(meter, registered.key_number) if registered.has_key else None
        return context_with(site, registered, keys)

    def _keys(self, meter: str, number: int) -> MeterKeys | None:
        """A bad file is logged once, and tried for each message, since it may be put back."""
        loaded = self._loaded.get(meter)
        if loaded is not None and loaded.key_number != number:
            loaded = None
        if loaded is not None and loaded.keys is not None:
            return loaded.keys
        try:
            keys = self._view.meter_keys(meter, number)
        except InputError as error:
            keys = None
            if loaded is None:
                logs.error("cannot use a meter's key", meter=meter, detail=str(error))
        self._loaded[meter] = _Loaded(number, keys)
        return keys

    def _forget_old_keys(self, registry: Registry) -> None:
        for name in self._loaded.keys() & self._view.changes.meters:
            meter = registry.meters.get(name)
            if meter is None or meter.key_number != self._loaded[name].key_number:
                del self._loaded[name]
