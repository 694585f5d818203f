"""Opens a message with its meter's key (EN 13757-7), or says why that failed.

| Mode | Cipher  | Keys                 | Proves the key     | Proves the message   |
|------|---------|----------------------|--------------------|----------------------|
| 5    | AES-CBC | the meter's          | 2F 2F at the start | nothing              |
| 7    | AES-CBC | derived, by counter  | 2F 2F at the start | a CMAC in the AFL    |
| 10   | AES-CCM | derived, by counter  | its tag            | its tag              |

A MAC fails alike for a wrong key and for a changed message. It was the message if what the key
decrypts still looks like records.
"""

from hmac import compare_digest
from typing import NamedTuple

from vsmgw.formats.format import MeterKeys
from vsmgw.formats.mbus import aes, plausibility, records
from vsmgw.formats.mbus.afl import Afl
from vsmgw.formats.mbus.envelope import Envelope
from vsmgw.formats.mbus.link import Address
from vsmgw.formats.result import InvalidError

_VERIFICATION = b"\x2f\x2f"
_ENCRYPTION_KEY = b"\x00"
_MAC_KEY = b"\x01"
_DERIVATION_PADDING = b"\x07" * 7
# By authentication type. A MAC of two bytes is too easily guessed to count.
_CMAC_BYTES = {4: 4, 5: 8, 6: 12, 7: 16}


class Opened(NamedTuple):
    """A message's records, and how far they can be trusted."""

    data: bytes
    # Whether it took the key to make the message.
    is_protected: bool = False
    # Only if a MAC vouches for it.
    counter: int | None = None


def key_for(address: Address, keys: MeterKeys | None) -> bytes:
    """Raises InvalidError."""
    if keys is None:
        raise InvalidError("no_key", f"no key is set for meter {address.id}, which encrypts")
    if len(keys.aes_key) != aes.BLOCK_BYTES:
        raise wrong_key(address)
    return keys.aes_key


def wrong_key(address: Address) -> InvalidError:
    detail = f"wrong key for meter {address.id}: check it against the one from its supplier"
    return InvalidError("wrong_key", detail)


def open_message(
    envelope: Envelope, afl: Afl, address: Address | None, access: bytes, keys: MeterKeys | None
) -> Opened:
    """Raises InvalidError."""
    if afl.mac_type and not afl.mac:
        raise InvalidError("bad_mac", "bad MAC: the message announces one, and has none")
    is_encrypted = bool(envelope.encrypted or envelope.tag)
    if not is_encrypted and not (afl.mac and keys):
        return Opened(envelope.unencrypted)
    if address is None:
        raise InvalidError("malformed", "the message is protected, but names no meter")
    opener = _Opener(envelope, afl, address, key_for(address, keys))
    return opener.open_ccm() if envelope.mode == 10 else opener.open_cbc(access)


class _Opener:
    """One message and the key to try on it."""

    def __init__(self, envelope: Envelope, afl: Afl, address: Address, key: bytes) -> None:
        self._envelope = envelope
        self._afl = afl
        self._address = address
        self._key = key
        self._counter = envelope.counter or afl.counter
        needs_counter = envelope.derives_keys or envelope.mode == 10
        if needs_counter and not self._counter:
            raise InvalidError("malformed", f"mode {envelope.mode} lacks its message counter")

    def open_cbc(self, access_number: bytes) -> Opened:
        envelope = self._envelope
        vector = self._address.raw + access_number * 8 if envelope.mode == 5 else bytes(16)
        plain = aes.decrypt_cbc(self._key_to(_ENCRYPTION_KEY), vector, envelope.encrypted)
        is_verified = not plain or plain.startswith(_VERIFICATION)
        has_mac = bool(self._afl.mac)
        if has_mac and not self._mac_holds():
            # A change to the first block spoils the start, but seldom the fillers at the end.
            is_right_key = is_verified or plain.endswith(_VERIFICATION)
            raise self._bad_mac() if is_right_key else wrong_key(self._address)
        if not is_verified:
            raise wrong_key(self._address)
        if envelope.has_padding and plain:
            plain = plain[: max(len(plain) - plain[-1], 0)]
        data = plain + envelope.unencrypted
        # One wrong key in 65,536 messages gives 2F 2F too.
        if not has_mac and not plain.endswith(b"\x2f") and not plausibility.is_mostly_sound(data):
            raise wrong_key(self._address)
        if envelope.mode == 7:
            return Opened(data, has_mac, self._count() if has_mac else None)
        return Opened(data, is_protected=True)

    def open_ccm(self) -> Opened:
        envelope = self._envelope
        key = self._key_to(_ENCRYPTION_KEY)
        nonce = self._address.raw + b"\0" + self._counter[::-1]
        also = envelope.tagged_header + envelope.unencrypted
        plain = aes.decrypt_ccm(key, nonce, envelope.encrypted, envelope.tag, also)
        if plain is not None:
            return Opened(plain + envelope.unencrypted, is_protected=True, counter=self._count())
        found = records.parse(aes.decrypt_ccm_unverified(key, nonce, envelope.encrypted))
        is_right_key = found.items and not found.fault and not plausibility.oddities(found)
        raise self._bad_mac() if is_right_key else wrong_key(self._address)

    def _count(self) -> int | None:
        return int.from_bytes(self._counter, "little") if self._counter else None

    def _key_to(self, purpose: bytes) -> bytes:
        return self._derived_key(purpose) if self._envelope.derives_keys else self._key

    def _derived_key(self, purpose: bytes) -> bytes:
        seed = purpose + self._counter + self._address.id_bytes + _DERIVATION_PADDING
        return aes.cmac(self._key, seed)

    def _mac_holds(self) -> bool:
        afl = self._afl
        size = _CMAC_BYTES.get(afl.mac_type)
        if size is None:
            raise InvalidError("unsupported", "the message's MAC is no CMAC of 4 bytes or more")
        keys = [self._key_to(_MAC_KEY)]
        if self._envelope.mode != 7 and self._counter:
            # Only the header of mode 7 says whether the MAC's key is derived.
            keys.append(self._derived_key(_MAC_KEY))
        macs = [aes.cmac(key, afl.authenticated_bytes)[:size] for key in keys]
        return any(compare_digest(mac, afl.mac) for mac in macs)

    def _bad_mac(self) -> InvalidError:
        detail = f"bad MAC: a message of meter {self._address.id} was damaged or forged on its way"
        return InvalidError("bad_mac", detail)
