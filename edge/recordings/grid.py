"""Rows of cells, from lines of text or a sheet, without the rows that are not data."""

import csv
import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator

from edge.errors import EdgeError
from edge.recordings.cells import is_number, looks_like_date
from edge.recordings.header import LINES_SEARCHED, Header, split_rows

Row = tuple[int, list[str]]  # its line's number, and its cells

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average|mean)\s*:?", re.IGNORECASE)


class Grid(ABC):
    """It can be read once."""

    top: list[str]  # the first lines, in which to look for a header
    short = 0  # rows that were cut short

    @abstractmethod
    def _below(self, header: Header) -> Iterator[Row]: ...

    def sample(self, header: Header) -> list[list[str]]:
        """The first rows below the header, tidied and as wide as it."""
        try:
            rows = list(split_rows(self.top[header.lines :], header.delimiter, strict=False))
        except csv.Error:  # reading them in earnest will name the line
            return []
        return [[cell.strip() for cell in row] + [""] * (len(header.names) - len(row)) for row in rows]

    def rows(self, header: Header, numeric: list[int]) -> Iterator[Row]:
        """Data rows, each as wide as the header. `numeric` are the columns that readings come from."""
        width, needed = len(header.names), max(numeric, default=-1) + 1
        names = [name.strip() for name in header.names]
        started = False
        for number, row in self._below(header):
            first = row[0].strip() if row else ""
            if not first[-1:].isdigit() and _is_not_data(row, first, names):
                continue
            if not started and _is_units(row, numeric):
                continue
            started = True
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                advice = "; do its numbers have decimal commas?" if header.delimiter == "," else ""
                raise EdgeError(f"line {number} has {len(row)} cells for {width} columns{advice}")
            if len(row) < needed:  # its last cell may be half a number
                if not any(map(is_number, row)):
                    continue
                self.short += 1
                row[-1] = ""
            yield number, row + [""] * (width - len(row)) if len(row) < width else row


class TextGrid(Grid):
    def __init__(self, lines: Iterator[str]) -> None:
        self.top = list(itertools.islice(lines, LINES_SEARCHED))
        self._rest = lines

    def _below(self, header: Header) -> Iterator[Row]:
        number = header.lines

        def counted() -> Iterator[str]:
            nonlocal number
            for line in itertools.chain(self.top[header.lines :], self._rest):
                number += 1
                if not line.startswith(("# ", "#\n", "##")):
                    yield line

        try:
            for row in split_rows(counted(), header.delimiter):
                yield number, row
        except csv.Error as error:
            raise EdgeError(f"line {number}: {error}; look for a stray quotation mark") from None


def _is_not_data(row: list[str], first: str, names: list[str]) -> bool:
    """An empty row, a total, or the header again where files were joined."""
    if first and first != names[0]:
        return _SUMMARY.fullmatch(first) is not None
    cells = [cell.strip() for cell in row]
    return not any(cells) or [cell.removeprefix("'") for cell in cells[: len(names)]] == names


def _is_units(row: list[str], numeric: list[int]) -> bool:
    """Words under the wanted columns, and no number, date or time anywhere."""
    worded = any(at < len(row) and row[at].strip() for at in numeric)
    return worded and not any(is_number(cell) or looks_like_date(cell) or ":" in cell[1:3] for cell in row)
