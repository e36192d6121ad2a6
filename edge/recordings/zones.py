"""Time zones, as options and cells name them."""

import functools
import re
import zoneinfo
from datetime import timedelta, timezone, tzinfo

from edge.errors import EdgeError

_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])([01]?\d):?([0-5]\d)?")
# Hours east of UTC. CST, IST, BST and AST are left out: each names several zones.
_ABBREVIATIONS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "sast": 2,
    "sgt": 8,
    "hkt": 8,
    "awst": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_SEVERAL = ("CST", "IST", "BST", "AST")
_IN_TEXT = re.compile(
    r"(?<![A-Za-z])(?:(?i:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?|[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+"
    r"|[CEW]ET(?: ?/ ?[CEW]EST)|[A-Z]{3,4}|[+-]\d\d:\d\d)(?![A-Za-z])"
)


@functools.lru_cache(maxsize=64)
def zone_in_cell(name: str) -> tzinfo | None:
    """An offset, an abbreviation that has one meaning, or a name such as Europe/Berlin, in any case."""
    name = name.strip().lower()
    if name in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[name]))
    if re.fullmatch(r"([cew])et ?/ ?\1est", name):
        return zone_option(name[:3])
    if offset := _OFFSET.fullmatch(name):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-ahead if offset[1] == "-" else ahead)
    known = zoneinfo.available_timezones() if "/" in name else ()
    return next((zoneinfo.ZoneInfo(key) for key in known if key.lower() == name), None)


def zone_in_text(text: str) -> str | None:
    """What looks like a zone in a column's name or a note. It may yet be one that names several."""
    found = (match[0] for match in _IN_TEXT.finditer(text.replace("\u2212", "-")[:200]))
    return next((name for name in found if zone_in_cell(name) or name in _SEVERAL), None)


def zone_option(name: str) -> tzinfo:
    """As in a cell, except that CET and its like keep their summer time."""
    if name.upper() in ("CET", "EET", "WET") and name.upper() in zoneinfo.available_timezones():
        return zoneinfo.ZoneInfo(name.upper())
    if (zone := zone_in_cell(name)) is None:
        raise EdgeError(
            f"zone is {name[:64]!r}; give a name such as Europe/Berlin, or an offset such as +01:00"
        )
    return zone
