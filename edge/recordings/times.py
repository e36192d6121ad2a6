"""Times as people write them. Where a spelling could mean two things, it is refused."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from edge.recordings.cells import CellError, LookAhead, Numbers, date_parts, is_number
from edge.recordings.zones import zone_in_cell
from edge.samples import Floats, epoch_seconds

_CLOCK = re.compile(
    r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,:](\d+))?)? ?(?:([ap])\.?m\.?(?![a-z]))? ?(.*)", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,:]\d+)?)? ?([ap]\.?m\.?)?( ?[a-z+-].*)?", re.IGNORECASE)
_PACKED = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T _-]?([0-2]\d[0-5]\d[0-5]\d(?:[.Z+-].*)?))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ELAPSED_UNIT = re.compile(
    r"(?:[(\[_ ]|^(?=.{4}))(ms|[uµμ]s|ns|mins?|minutes|h|hrs?|hours|d|days)[)\]]?\s*$", re.IGNORECASE
)
_UNITS_S = {"ms": 1e-3, "ns": 1e-9, "mi": 60.0, "h": 3600.0, "hr": 3600.0, "ho": 3600.0, "d": 86_400.0}
_UNITS_S |= {"da": 86_400.0, "us": 1e-6, "μs": 1e-6}
_SERIAL_DAY_OF_1970 = 25_569
_DAY_S = 86_400
_1970, _HOUR = datetime(1970, 1, 1), timedelta(hours=1)
_LONGEST_STAMP, _MOST_DECIMALS = 64, 9


def is_serial_date(column: str, cell: str) -> bool:
    """A spreadsheet's count of days, from 1982 to 2064. Only the column's name tells it from seconds."""
    return bool(
        re.search("date|stamp", column, re.IGNORECASE) and re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell.strip())
    )


def is_packed_date(column: str, cell: str) -> bool:
    """20240314130500. Eight digits alone could be a count of seconds, so then the column's name tells."""
    packed = _PACKED.fullmatch(cell.strip())
    return packed is not None and bool(packed[2] or "date" in column.lower())


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(cell.strip()) is not None


class Times:
    """Reads one column of dates, times of day, or Unix or elapsed times, as seconds."""

    def __init__(
        self, order: str | None, zone: tzinfo, numbers: Numbers, column: str, look_ahead: LookAhead
    ) -> None:
        self.heeded: set[str] = set()  # "zone" and "dates", once a cell has needed them
        self._column = column
        self._order = order
        self._zone = zone
        self._numbers = numbers
        self._look_ahead = look_ahead
        self._first: str | None = None  # it tells what kind of times these are
        self._last_s, self._step_s = math.nan, 0.0
        self._clocks_change = False  # within an hour of a cell that was read

    def read(self, cells: Sequence[str]) -> Floats:
        self._first = self._first or next((cell for cell in cells if re.search(r"\d", cell)), None)
        if is_packed_date(self._column, self._first or ""):
            cells = [f"{p[1]}T{p[2] or '00'}" if (p := _PACKED.fullmatch(c.strip())) else c for c in cells]
        elif self._first is None or is_number(self._first):
            return self._counted(cells)
        if not is_time_of_day(self._first or "") and (quick := self._by_the_hour(cells)) is not None:
            return quick
        return self._one_by_one(cells)

    def _by_the_hour(self, cells: Sequence[str]) -> Floats | None:
        """Reads each date and hour once. None if the cells must be taken in turn, as when clocks change."""
        written = list(dict.fromkeys(cells))  # a long export gives each time once for every tag
        if (split := _hours_and_seconds(written)) is None:
            return None
        hours, seconds = split
        before, self._clocks_change = (self._last_s, self._step_s), False
        try:
            distinct = list(dict.fromkeys(hours))
            starts_s = dict(zip(distinct, self._one_by_one(distinct).tolist(), strict=True))
        except CellError:  # to be raised again, with the cell as it was written
            return None
        finally:
            self._last_s, self._step_s = before
        if self._clocks_change:
            return None
        times_s = np.fromiter(map(starts_s.__getitem__, hours), np.float64) + seconds
        if len(written) < len(cells):
            times_s = np.fromiter(
                map(dict(zip(written, times_s.tolist(), strict=True)).get, cells), np.float64
            )
        for time_s in times_s[-2:].tolist():
            self._note(time_s)
        return times_s

    def _one_by_one(self, cells: Sequence[str]) -> Floats:
        if self._order is None and any(map(_order_matters, cells)):
            self._order = _evident_order(itertools.chain(cells, self._look_ahead()))
        times_s = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                times_s[index] = self._one(index, cell)
            except CellError:
                raise
            except (ValueError, OverflowError):
                raise CellError(
                    index, f"{cell[:40]!r} is not a date; write it as 2025-12-31 23:59:59"
                ) from None
        return times_s

    def _counted(self, cells: Sequence[str]) -> Floats:
        self._numbers.settle([cells])
        counts = self._numbers.read(cells)
        if is_serial_date(self._column, self._first or ""):
            self.heeded.add("zone")
            days = np.where((counts > 0) & (counts < 1e6), counts, np.nan) - _SERIAL_DAY_OF_1970
            seconds = np.round(days * _DAY_S, 2)
            for at in np.flatnonzero(np.isfinite(seconds)).tolist() if self._zone is not UTC else ():
                seconds[at] = self._note(self._local(at, _1970 + timedelta(seconds=seconds[at]), self._zone))
            return seconds
        seconds = epoch_seconds(counts)
        if unit := _ELAPSED_UNIT.search(self._column):
            unit_s = _UNITS_S[unit[1].casefold()[:2]]
            seconds = np.where(np.abs(counts) < 1e20, counts, np.nan) * unit_s
        return np.where(np.abs(seconds) < 1e11, seconds, np.nan)

    def _one(self, index: int, cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell.strip())
        except ValueError:
            if not re.search(r"\d", cell):
                return math.nan
            if is_time_of_day(cell) and is_time_of_day(self._first or ""):
                return self._note(self._since_first_midnight(index, cell))
            moment = self._spelt_out(index, cell)
        if moment.tzinfo is not None and moment.tzinfo.utcoffset(None) is not None:
            return self._note(moment.timestamp())
        return self._note(self._local(index, moment.replace(tzinfo=None), moment.tzinfo or self._zone))

    def _note(self, time_s: float) -> float:
        self._step_s = 0.0 if math.isnan(self._last_s) else time_s - self._last_s
        self._last_s = time_s
        return time_s

    def _local(self, index: int, moment: datetime, zone: tzinfo) -> float:
        """An hour comes twice when summer time ends: the rows before tell which one this is."""
        if zone is self._zone:
            self.heeded.add("zone")
        if zone is UTC:
            return (moment - _1970).total_seconds()
        early, late = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        self._clocks_change |= zone.utcoffset(moment) != zone.utcoffset((moment + _HOUR).replace(fold=1))
        if late < early:
            raise CellError(
                index, f"clocks in {zone} skipped {moment}; set zone to that of the logger's clock"
            )
        expected = self._last_s + self._step_s
        return late if abs(late - expected) <= abs(early - expected) else early

    def _since_first_midnight(self, index: int, cell: str) -> float:
        if cell.count(":") < 2 and "m" not in cell.lower():
            raise CellError(
                index, f"{cell[:40]!r} could be hours or minutes; write it as 23:59:59, or set a rate"
            )
        time_s = _clock(cell.strip())[0].total_seconds()
        return time_s + (0 if math.isnan(self._last_s) else round((self._last_s - time_s) / _DAY_S) * _DAY_S)

    def _spelt_out(self, index: int, cell: str) -> datetime:
        parts = date_parts(cell)
        if parts is None:
            raise ValueError
        day, month, year = parts.group(1, 2, 3)
        if len(day) <= 2:
            self.heeded.add("dates")
        if self._order is None and _order_matters(cell):
            first = "the year or the day" if _may_start_with_year(parts) else "the day or the month"
            raise CellError(index, f"{cell[:40]!r} could have {first} first; set dates to dmy, mdy or ymd")
        if len(day) > 2 or (self._order == "ymd" and len(year) <= 2):
            day, year = year, day
        elif month.isdigit() and self._order == "mdy":
            day, month = month, day
        if len(year) not in (2, 4):
            raise ValueError
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        clock, named = _clock(parts[4] or "0:00")
        if clock > timedelta(days=1):
            raise ValueError
        moment = datetime(int(year if len(year) == 4 else f"20{year}"), month_number, int(day)) + clock
        return self._in_named_zone(index, moment, named) if named else moment

    def _in_named_zone(self, index: int, moment: datetime, named: str) -> datetime:
        for fold in (0, 1):
            local = moment.replace(tzinfo=self._zone, fold=fold)
            if (local.tzname() or "").lower() == named:
                self.heeded.add("zone")
                return local.astimezone(UTC)
        # "+01:00[Europe/Berlin]" and "GMT+0100 (CET)" say it twice.
        zone = zone_in_cell(re.split(r"[\[(]", named)[0] or named.strip("[]()"))
        if zone is None:
            raise CellError(
                index, f"{named[:40].upper()!r} does not name one time zone; set zone, as in America/Chicago"
            )
        return moment.replace(tzinfo=zone)


def _hours_and_seconds(cells: Sequence[str]) -> tuple[list[str], Floats] | None:
    """Each cell with its minutes and seconds set to zero, and those as seconds. None unless all have them."""
    longest = max(map(len, cells), default=0)
    if not 0 < longest <= _LONGEST_STAMP:
        return None
    texts = np.array(cells, dtype=f"U{longest + 7 + _MOST_DECIMALS}")  # with room to look past the end
    chars, zero = texts.view(np.uint32), np.uint32(ord("0"))
    colon = (chars.reshape(len(texts), -1) == ord(":")).argmax(axis=1) + np.arange(len(texts)) * (
        len(chars) // len(texts)
    )
    places = colon[:, None] + (1, 2, 4, 5)
    digits = chars[places] - zero  # anything below "0" wraps round
    if (
        not ((chars[colon] == ord(":")) & (chars[colon + 3] == ord(":"))).all()
        or (digits > (5, 9, 5, 9)).any()
    ):
        return None
    chars[places] = zero
    whole, nanoseconds = (digits * (600, 60, 10, 1)).sum(axis=1), np.zeros(len(texts))
    going = np.isin(chars[colon + 6], list(b".,:"))
    for place in range(_MOST_DECIMALS):
        digit = chars[colon + 7 + place] - zero
        if not (going := going & (digit <= 9)).any():
            break
        nanoseconds += digit * going * 10.0 ** (8 - place)
        chars[colon[going] + 7 + place] = zero
    return texts.tolist(), whole + nanoseconds / 1e9


def _clock(text: str) -> tuple[timedelta, str]:
    """The time since midnight, and whatever follows it."""
    clock = _CLOCK.fullmatch(text)
    if clock is None or int(clock[2]) > 59 or int(clock[3] or 0) > 60:
        raise ValueError
    hours = int(clock[1]) % 12 + 12 * (clock[5].lower() == "p") if clock[5] else int(clock[1])
    seconds = float(f"{clock[3] or 0}.{clock[4] or 0}")
    return timedelta(hours=hours, minutes=int(clock[2]), seconds=seconds), clock[6]


def _may_start_with_year(parts: re.Match[str]) -> bool:
    """24-03-14 is a short ISO date to some, and the 24th of March to others."""
    return re.match(r"\d\d-\d\d-\d\d(?!\d)", parts[0]) is not None


def _order_matters(cell: str) -> bool:
    parts = None if cell[:4].isdigit() else date_parts(cell)
    if parts is None or len(parts[1]) > 2 or not parts[2].isdigit():
        return False
    return int(parts[1]) != int(parts[2]) or _may_start_with_year(parts)


def _evident_order(cells: Iterable[str]) -> str | None:
    """From the first date that can be read only one way. Nobody writes the month first with dots."""
    judged = None
    for cell in cells:
        if cell[:10] == judged or not _order_matters(cell):
            continue
        judged, parts = cell[:10], date_parts(cell)
        assert parts is not None
        if _may_start_with_year(parts):
            return None
        if int(parts[2]) > 12:
            return "mdy"
        if int(parts[1]) > 12 or "." in cell.split()[0]:
            return "dmy"
    return None
