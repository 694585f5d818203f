"""The fast path for what a town sends: one whole, new frame of a layout that is known.

It does what `streams` and `screening` would do with such a message, and takes no other.
"""

from vsmgw.formats.format import Format
from vsmgw.gateway.lmn import resends
from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.gateway.lmn.recorder import Recorder
from vsmgw.gateway.lmn.timeline import Timeline
from vsmgw.mqtt.session import Publish
from vsmgw.mqtt.stamps import Stamp
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.journal import Commit


class PlainFrames:
    """Takes a frame straight to the journal's bytes, where its decoder has a shortcut."""

    def __init__(
        self, view: SiteView, timeline: Timeline, recorder: Recorder, keeper: resends.DigestKeeper
    ) -> None:
        self._view = view
        self._timeline = timeline
        self._recorder = recorder
        self._keeper = keeper
        self._is_registry_fresh = False

    def begin_turn(self) -> None:
        self._is_registry_fresh = False

    def take(
        self,
        sender: Sender,
        meter_format: Format,
        message: Publish,
        stamp: Stamp | None,
        commit: Commit,
    ) -> bool:
        """Returns whether it did. If not, nothing has changed."""
        state = sender.state
        if message.resent or message.retained:
            return False
        if state.rests or state.lockout or state.lacks_energy_unit:
            return False
        found = meter_format.decoder.to_body(message.payload)
        if found is None:
            return False
        time_us, data = found
        if time_us is not None and self._ignores_clock(sender.meter):
            time_us = None
        if stamp is not None:
            digest = resends.stamp_digest(stamp, message)
        elif time_us is None:
            digest = resends.digest_of(message.payload)
        else:
            self._timeline.add_reading(sender, time_us, data, commit)
            return True
        if digest in state.digests:
            return False
        self._timeline.add_body(sender, time_us, data, commit, stamp)
        self._keeper.remember(sender.meter, state, digest, self._recorder.now_us)
        sender.save_digests(digest, commit)
        return True

    def _ignores_clock(self, meter: str) -> bool:
        if not self._is_registry_fresh:
            self._is_registry_fresh = True
            self._view.refresh()
        registered = self._view.registry.meters.get(meter)
        return registered is not None and registered.ignores_clock
