"""The headings of a meter list, and its words for media. They are compared by `sheets.fold`."""

from vsmgw.metering.media import Medium
from vsmgw.sheets import fold

REQUIRED = ("gateway", "meter")
HEADINGS = {
    "gateway": (
        "gateway id",
        "household",
        "flat",
        "apartment",
        "SMGW",
        "Haushalt",
        "Wohnung",
        "Wohnungsnummer",
        "Wohnungs-Nr.",
        "Wohneinheit",
        "Nutzeinheit",
        "WE",
    ),
    "meter": ("meter id", "Zähler", "Zähler-ID", "Messstelle", "Zählpunkt"),
    "medium": ("utility", "commodity", "Sparte", "Zählerart", "Energieart"),
    "serial": (
        "serial number",
        "serial no.",
        "meter number",
        "Seriennummer",
        "Serien-Nr.",
        "Zählernummer",
        "Zähler-Nr.",
        "Gerätenummer",
        "Geräte-Nr.",
        "Fabriknummer",
    ),
    "label": ("description", "Bezeichnung", "Beschreibung"),
    "zone": ("time zone", "tz", "Zeitzone"),
    "firmware": (),
    "mapping": ("map", "Zuordnung"),
    "aes_key": ("key", "AES", "AES-Schlüssel", "Schlüssel"),
    "auth_key": ("authentication key", "Authentifizierungsschlüssel"),
    "radio_id": ("Funk-ID", "Funkadresse", "Funknummer"),
    "energy_unit": ("Energieeinheit",),
}

_OTHER_WORDS = {
    Medium.ELECTRICITY: ("electric", "power", "Strom", "Elektrizität", "Elektro"),
    Medium.GAS: ("natural gas", "Erdgas"),
    Medium.WATER: ("cold water", "Wasser", "Kaltwasser", "Trinkwasser", "KWZ"),
    Medium.HOT_WATER: ("warm water", "Warmwasser", "Heißwasser", "WWZ"),
    Medium.HEAT: ("heating", "Wärme", "Fernwärme", "Nahwärme", "Wärmemengen", "Heizung", "WMZ"),
    Medium.COOLING: ("Kälte", "Fernkälte", "Kühlung"),
    Medium.ALLOCATOR: ("heat cost allocator", "HCA", "Heizkostenverteiler", "HKV"),
}
_MEDIA = {
    fold(word): medium for medium, words in _OTHER_WORDS.items() for word in (medium.value, *words)
}


def parse_medium(text: str) -> Medium:
    """Also takes "Gaszähler" and "gas meter". Raises ValueError."""
    word = fold(text).removesuffix("zaehler").removesuffix("meter")
    if word not in _MEDIA:
        known = ", ".join(medium.value for medium in Medium)
        raise ValueError(f"{text[:60]!r} is not a medium: use {known}")
    return _MEDIA[word]
