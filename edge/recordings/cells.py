"""Numbers and labels as people write them. Where a spelling could mean two things, it is refused."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from edge.errors import EdgeError
from edge.samples import Floats

_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"^\((\d[\d.,' ]*)\)$|^(\d[\d.,' ]*)-$")  # as accounts and some ERP exports write it
_EITHER = re.compile(r"[(+\u2212\u2013'-]?[1-9]\d{0,2}[.,]\d{3}[)-]?")
_ERROR_WORDS = re.compile(r"#.*|[+-]?1[.,]#\w+")  # "#DIV/0!", "1.#QNAN"
_SWITCH_WORDS = {"true": 1.0, "false": 0.0}
_DATE = re.compile(r"(\d{1,4})[./ -]+(\d{1,2}|[a-z]{3,9})[./ -]+(\d{1,4})(?:[t ,_]+(.*))?")
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.? (\d{1,2}),? ")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")

# Further cells of the same columns, for a question that those in hand leave open.
LookAhead = Callable[[], Iterable[str]]


class Exact(str):
    """A number that a workbook holds as a number: no decimal mark is in doubt."""

    __slots__ = ()


class CellError(ValueError):
    def __init__(self, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.index = index


def is_number(cell: str) -> bool:
    return any(_spelt(cell, mark) is not None for mark in ".,")


def _spelt(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is its decimal mark."""
    cell = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().removeprefix("'")
    cell = _NEGATIVE.sub(r"-\1\2", cell)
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

    def __init__(self, mark: str | None, delimiter: str, look_ahead: LookAhead = tuple) -> None:
        self._mark = mark
        self._semicolons = delimiter == ";"
        self._look_ahead = look_ahead

    def settle(self, columns: Iterable[Iterable[str]]) -> None:
        if self._mark is not None:
            return
        doubtful = [cell for column in columns for cell in column if _is_marked(cell)]
        self._mark = _evident_mark(doubtful)
        doubtful = [cell for cell in doubtful if self._mark is None and _EITHER.fullmatch(cell.strip())]
        if any(map(self._is_ambiguous, doubtful)):
            self._mark = _evident_mark(filter(_is_marked, self._look_ahead()))
        elif doubtful:  # they are about to be read with a decimal point, so the rest must be too
            self._mark = "."

    def are_plain(self, first: Iterable[str], columns: Iterable[Iterable[str]]) -> bool:
        """Whether `float` reads these columns rightly, if it reads them at all. `first` are a few of their cells."""
        self._mark = self._mark or _evident_mark(filter(_is_marked, first))
        return self._mark == "." or (self._mark is None and not any("." in "".join(own) for own in columns))

    def read(self, cells: Sequence[str]) -> Floats:
        """NaN for an empty cell or a word, such as a historian's "Bad" or "I/O Timeout"."""
        plain = cells
        if self._mark == "," or (self._mark is None and self._semicolons):
            plain = ["?" if "." in cell else cell for cell in cells]
            plain = [cell.replace(",", ".") for cell in plain] if self._mark else plain
        values: list[float] = []
        rest = iter(plain)
        while len(values) < len(cells):
            try:
                values.extend(map(float, rest))  # keeps what came before a cell that fails
            except ValueError:
                values.append(self._one(len(values), cells[len(values)]))
        return np.array(values, dtype=np.float64)

    def _is_ambiguous(self, cell: str) -> bool:
        """ "1.234" among whole numbers, in a file with semicolons, may be a European thousand."""
        return _EITHER.fullmatch(cell.strip()) is not None and ("," in cell or self._semicolons)

    def _one(self, index: int, cell: str) -> float:
        if isinstance(cell, Exact):
            return float(cell)
        cell = cell.strip()
        if not re.search(r"\d", cell) or _ERROR_WORDS.fullmatch(cell):
            return _SWITCH_WORDS.get(cell.lower(), math.nan)
        if self._mark is None and self._is_ambiguous(cell):
            raise CellError(
                index, f"{cell!r} could have a decimal or a thousands mark; set decimal to '.' or ','"
            )
        value = _spelt(cell, self._mark or ".")
        if value is not None:
            return value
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


def _is_marked(cell: str) -> bool:
    return ("." in cell or "," in cell) and not isinstance(cell, Exact)


def _evident_mark(cells: Iterable[str]) -> str | None:
    for cell in cells:
        if not _EITHER.fullmatch(cell):
            marks = [mark for mark in ".," if _spelt(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def looks_like_date(cell: str) -> bool:
    return date_parts(cell) is not None


def date_parts(cell: str) -> re.Match[str] | None:
    """The date's three fields and whatever follows them, in lower case. A month's name comes second."""
    cell = _WEEKDAY.sub("", cell.translate(_TIDY).strip().removeprefix("'").lower())
    return _DATE.fullmatch(_MONTH_FIRST.sub(r"\2 \1 ", cell, count=1))


def tidy(cells: Sequence[str]) -> list[str]:
    """Labels, without what an eye cannot see."""
    tidied = {cell: " ".join(unicodedata.normalize("NFC", cell).strip("\0").split()) for cell in set(cells)}
    return list(map(tidied.__getitem__, cells))


def coded(code: Callable[[str], float], cells: Sequence[str]) -> Floats:
    values = np.empty(len(cells))
    for index, cell in enumerate(tidy(cells)):
        try:
            values[index] = code(cell)
        except EdgeError as error:
            raise CellError(index, str(error)) from None
    return values
