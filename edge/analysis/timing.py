"""Times and durations, for people."""

import datetime

from edge.verdicts import FIRST_DATE_S

DAY_S = 86_400.0
YEAR_S = 365.25 * DAY_S

_LAST_DATE_S = 253_402_300_000.0  # in 9999
_UNITS = (("years", YEAR_S), ("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0))


def is_date(time_s: float) -> bool:
    return FIRST_DATE_S <= time_s < _LAST_DATE_S


def date_text(time_s: float) -> str:
    """In UTC."""
    if not is_date(time_s):
        return f"{duration_text(time_s)} in"
    return datetime.datetime.fromtimestamp(time_s, datetime.UTC).strftime("%Y-%m-%d %H:%M")


def unit_for(seconds: float) -> tuple[str, float]:
    return next(((name, size) for name, size in _UNITS if abs(seconds) >= 1.5 * size), ("seconds", 1.0))


def duration_text(seconds: float) -> str:
    name, size = unit_for(seconds)
    return f"{seconds / size:,.0f} {name}" if abs(seconds) >= 10 * size else f"{seconds / size:.2g} {name}"
