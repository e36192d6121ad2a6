"""Numbers and times as people write them. Where a spelling could mean two things, it is refused."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from edge.samples import Floats, epoch_seconds

_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ERROR_WORDS = re.compile(r"#.*|[+-]?1[.,]#\w+")  # "#DIV/0!", "1.#QNAN"

_DATE = re.compile(r"(\d{1,4})[./ -]+(\d{1,2}|[a-z]{3,9})[./ -]+(\d{1,4})(?:[t ,_]+(.*))?")
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.? (\d{1,2}),? ")
_CLOCK = re.compile(r"(\d{1,2})(:\d\d)(:\d\d(?:[.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?")
_SERIAL_DAY_OF_1970 = 25_569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class CellError(ValueError):
    def __init__(self, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.index = index


def is_number(cell: str) -> bool:
    return any(_spelt(cell, mark) is not None for mark in ".,")


def _spelt(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is its decimal mark."""
    cell = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().removeprefix("'")
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other} ']", "", cell)
    if other in cell or "_" in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


class Numbers:
    """Reads one file's numbers. The first that can be read only one way settles the decimal mark."""

    def __init__(self, mark: str | None, delimiter: str) -> None:
        self._mark = mark
        self._semicolons = delimiter == ";"

    def settle(self, columns: Sequence[Sequence[str]]) -> None:
        for column in columns:
            for cell in column if self._mark is None else ():
                if "." in cell or "," in cell:
                    marks = [mark for mark in ".," if _spelt(cell, mark) is not None]
                    if len(marks) == 1:
                        self._mark = marks[0]
                        return

    def read(self, cells: Sequence[str]) -> Floats:
        """NaN for an empty cell or a word, such as a historian's "Bad" or "I/O Timeout"."""
        if self._mark == "." or (self._mark is None and not self._semicolons):
            try:
                return np.array(cells, dtype=np.float64)
            except ValueError:
                pass
        return np.array([self._one(index, cell) for index, cell in enumerate(cells)], dtype=np.float64)

    def _one(self, index: int, cell: str) -> float:
        cell = cell.strip()
        # "1.234" among whole numbers, in a file with semicolons, may be a European thousand.
        if self._mark is None and _EITHER.fullmatch(cell) and ("," in cell or self._semicolons):
            raise CellError(
                index, f"{cell!r} could have a decimal or a thousands mark; set decimal to '.' or ','"
            )
        value = _spelt(cell, self._mark or ".")
        if value is not None:
            return value
        if not re.search(r"\d", cell) or _ERROR_WORDS.fullmatch(cell):
            return math.nan
        if is_number(cell):
            raise CellError(
                index, f"{cell[:40]!r} does not use this file's decimal mark, {self._mark or '.'!r}"
            )
        advice = (
            "name it with timestamp, not as a channel"
            if looks_like_date(cell)
            else "correct or empty the cell"
        )
        raise CellError(index, f"{cell[:40]!r} is not a number; {advice}")


def looks_like_date(cell: str) -> bool:
    return _date_parts(cell) is not None


def is_serial_date(column: str, cell: str) -> bool:
    """A spreadsheet's count of days, from 1982 to 2064. Only the column's name tells it from seconds."""
    return bool(
        re.search("date|stamp", column, re.IGNORECASE) and re.fullmatch(r"[345]\d{4}([.,]\d+)?", cell.strip())
    )


def _date_parts(cell: str) -> re.Match[str] | None:
    return _DATE.fullmatch(_MONTH_FIRST.sub(r"\2 \1 ", cell.translate(_TIDY).strip().lower(), count=1))


class Times:
    """Reads one column of dates, or of Unix or elapsed times, as seconds. No zone means UTC."""

    def __init__(self, order: str | None, numbers: Numbers, column: str) -> None:
        self._column = column
        self._in_days: bool | None = None
        self._order = order  # "dmy" or "mdy"
        self._numbers = numbers

    def read(self, cells: Sequence[str]) -> Floats:
        first = next((cell for cell in cells if re.search(r"\d", cell)), "0")
        if is_number(first):
            self._numbers.settle([cells])
            if self._in_days is None:
                self._in_days = is_serial_date(self._column, first)
            if self._in_days:
                return np.round((self._numbers.read(cells) - _SERIAL_DAY_OF_1970) * 86_400, 2)
            seconds = epoch_seconds(self._numbers.read(cells))
            return np.where(np.abs(seconds) < 1e11, seconds, np.nan)
        for cell in cells if self._order is None else ():
            parts = _date_parts(cell)
            if parts and len(parts[1]) <= 2 and parts[2].isdigit():
                if int(parts[1]) > 12 or "." in cell.split()[0]:
                    self._order = "dmy"
                elif int(parts[2]) > 12:
                    self._order = "mdy"
        return np.array([self._one(index, cell) for index, cell in enumerate(cells)])

    def _one(self, index: int, cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell.strip())
        except ValueError:
            if not re.search(r"\d", cell):
                return math.nan
            try:
                moment = datetime.fromisoformat(self._as_iso(index, cell))
            except CellError:
                raise
            except ValueError:
                raise CellError(
                    index, f"{cell[:40]!r} is not a date; write it as 2025-12-31 23:59:59"
                ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def _as_iso(self, index: int, cell: str) -> str:
        parts = _date_parts(cell)
        clock = _CLOCK.fullmatch(parts[4] or "0:00") if parts else None
        if parts is None or clock is None:
            raise ValueError
        day, month, year = parts.group(1, 2, 3)
        if len(day) > 2:
            day, year = year, day
        elif month.isdigit() and self._order is None and day.lstrip("0") != month.lstrip("0"):
            raise CellError(
                index, f"{cell[:40]!r} could have the day or the month first; set dates to dmy or mdy"
            )
        elif month.isdigit() and self._order == "mdy":
            day, month = month, day
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        zone = clock[5] if clock[5] and clock[5][0] in "+-" else ""
        year = year if len(year) == 4 else f"20{year}"
        return f"{year}-{month_number:02}-{int(day):02}T{hour:02}{clock[2]}{clock[3] or ''}{zone}"
