"""Works out what a table's columns mean: wide or long, and where its times are."""

import re
from dataclasses import dataclass

from edge.errors import EdgeError
from edge.recordings.cells import date_parts, is_number, looks_like_date
from edge.recordings.dialect import Dialect, Wanted
from edge.recordings.grid import Grid
from edge.recordings.header import (
    ColumnsMissing,
    Header,
    find_header,
    given_header,
    readings_of,
    without_unit,
)
from edge.recordings.own import is_own, own_header
from edge.recordings.times import is_packed_date, is_serial_date, is_time_of_day
from edge.recordings.writer import GAP, TIME

CLOCK_NAMES = ("timestamp", "time stamp", "datetime", "date time", "date/time", "ts", "time", "date")
_TAG_NAMES = ("tag", "tagname", "tag name", "tag path", "tagpath", "field", "channel", "signal", "sensor")
_LOOSER_TAG_NAMES = ("point", "point name", "variable", "varname", "parameter", "metric", "item", "name")
_VALUE_NAMES = ("value", "val", "reading", "varvalue", "tag value", "numeric value", "floatvalue", "wert")
_QUALITY_NAMES = ("quality", "quality code", "qualitycode", "opc quality", "status", "status code")
_UNIX_TIME = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d*)?")
_MIDNIGHT = re.compile(r"[ T]00:00:00$")  # a workbook's date has one


@dataclass(frozen=True)
class Layout:
    """Columns count from 0."""

    header: Header
    clock: tuple[int, ...]  # none, the times, or the dates and the times of day
    gap: int | None = None  # in our own recordings
    tag: int | None = None  # in a long export
    value: int = 0
    quality: int | None = None

    def time_cell(self, row: list[str]) -> str:
        if len(self.clock) == 1:
            return row[self.clock[0]]
        date, time = (row[column].strip() for column in self.clock)
        return f"{_MIDNIGHT.sub('', date)} {time}" if time else ""


def find_layout(grid: Grid, dialect: Dialect, wanted: Wanted) -> Layout:
    if grid.top and is_own(grid.top[0]):
        header = own_header(grid.top, wanted.required)
        return Layout(header, (header.find(TIME) or 0,), header.find(GAP))
    if dialect.tag:
        return _long_layout(_header(grid, dialect, (dialect.tag,)), grid, dialect, wanted)
    try:
        header = _header(grid, dialect, wanted.required)
    except ColumnsMissing:
        for header in _headers(grid, dialect):
            if _tag_column(header, grid.sample(header), wanted) is not None:
                return _long_layout(header, grid, dialect, wanted)
        raise
    if not dialect.columns and _has_data(header):  # a row of a long export, that names the one wanted tag?
        for above in _headers(grid, dialect):
            alike = above.delimiter == header.delimiter and len(above.names) >= len(header.names)
            tagged = _tag_column(above, grid.sample(above), wanted) is not None
            if alike and tagged and above.lines < header.lines:
                return _long_layout(above, grid, dialect, wanted)
        if any(looks_like_date(name) or _UNIX_TIME.fullmatch(name) for name in header.names):
            raise EdgeError(
                f"the file has no header; name its {len(header.names)} columns with --columns a,b,c"
            )
    untimed = dialect.rate_hz and not dialect.timestamp
    return Layout(header, () if untimed else find_clock(header, grid.sample(header), dialect))


def _header(grid: Grid, dialect: Dialect, names: tuple[str, ...]) -> Header:
    if dialect.columns:
        header = given_header(grid.top, dialect.columns)
        header.require(names)
        return header
    return find_header(grid.top, names)


def _has_data(header: Header) -> bool:
    return any(is_number(name) or looks_like_date(name) for name in header.names)


def _headers(grid: Grid, dialect: Dialect) -> list[Header]:
    """Each line of words that could head a long export. Any title can be cut at its spaces, so those come last."""
    if dialect.columns:
        return [given_header(grid.top, dialect.columns)]
    found = [
        header
        for at, line in enumerate(grid.top)
        for header in readings_of(line, at)
        if len(header.names) >= 3 and not _has_data(header)
    ]
    named = [header for header in found if header.first_of(_VALUE_NAMES) is not None]
    return sorted(named or found, key=lambda header: (header.delimiter == " ", -len(header.names)))


def _tag_column(header: Header, sample: list[list[str]], wanted: Wanted) -> int | None:
    """One that holds a wanted name. Sorted by tag, the first rows may hold none: then its own name tells."""
    names = {without_unit(name) for name in wanted.channels}
    rows = [row for row in sample if any(map(is_number, row))]
    named = header.first_of(_TAG_NAMES + _LOOSER_TAG_NAMES)
    own = {header.find(name) for name in wanted.worded}
    for column in sorted(set(range(len(header.names))) - own, key=lambda column: column != named):
        if any(without_unit(row[column]) in names for row in rows):
            return column
    return named if header.first_of(_VALUE_NAMES) is not None else None


def _long_layout(header: Header, grid: Grid, dialect: Dialect, wanted: Wanted) -> Layout:
    sample = grid.sample(header)
    tag = header.find(dialect.tag) if dialect.tag else _tag_column(header, sample, wanted)
    own = {header.find(name) for name in (*wanted.channels, *wanted.worded)}
    clock = find_clock(header, sample, dialect)
    if not clock:  # elapsed time, or an age that the monitor reads
        counts = (header.first_of(CLOCK_NAMES), header.first_of(wanted.channels))
        clock = tuple(column for column in counts if column is not None)[:1]
    if not clock:
        raise EdgeError("it has a row for each reading, and no times to match them by; set timestamp")
    quality = header.first_of(name for name in _QUALITY_NAMES if header.find(name) not in own)
    header.require(filter(None, [dialect.value]))
    value = header.first_of([dialect.value] if dialect.value else _VALUE_NAMES)
    if value is None:
        free = sorted(set(range(len(header.names))) - {tag, quality, *clock, *own})
        numeric = [column for column in free if any(is_number(row[column]) for row in sample)]
        if len(numeric) != 1:
            raise EdgeError("it has a row for each reading; name the column of readings with value")
        value = numeric[0]
    return Layout(header, clock, None, tag, value, quality)


def find_clock(header: Header, sample: list[list[str]], dialect: Dialect) -> tuple[int, ...]:
    cells = [
        next((row[column] for row in sample if re.search(r"\d", row[column])), "")
        for column in range(len(header.names))
    ]
    if dialect.timestamp:
        names = [dialect.timestamp]
        if header.find(dialect.timestamp) is None and dialect.timestamp.count(",") == 1:
            names = dialect.timestamp.split(",")
        header.require(names)
        named = tuple(header.find(name) or 0 for name in names)
        return named if len(named) == 2 else with_other_half(named[0], cells)
    for name in CLOCK_NAMES:
        if (column := header.find(name)) is not None:
            cell, found = cells[column], with_other_half(column, cells)
            if len(found) == 2 or looks_like_date(cell) or _UNIX_TIME.fullmatch(cell):
                return found
            if is_serial_date(name, cell) or is_packed_date(name, cell):
                return found
            if is_time_of_day(cell) and cell.count(":") == 2:
                return found
    # Under any other name, only dates with times of day are sure to be the rows' own.
    for column, cell in enumerate(cells[:3]):
        found, parts = with_other_half(column, cells), date_parts(cell)
        if len(found) == 2 or (parts and is_time_of_day(parts[4] or "")):
            return found
    return ()


def with_other_half(column: int, cells: list[str]) -> tuple[int, ...]:
    """A date and a time of day may stand side by side."""
    for date, time in (
        (column, column + 1),
        (column - 1, column),
        (column + 1, column),
        (column, column - 1),
    ):
        if min(date, time) >= 0 and max(date, time) < len(cells):
            parts = date_parts(_MIDNIGHT.sub("", cells[date]))
            if parts and not parts[4] and is_time_of_day(cells[time]):
                return date, time
    return (column,)
