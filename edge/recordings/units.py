"""Numbers with a unit in the cell, as a chart's export has them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from edge.recordings.cells import CellError, is_number

# A unit has no digits but a power, as in m3/h, or a formula's, as in mmH2O. So hex is never one.
_QUANTITY = re.compile(
    r"\s*([^\w\s]?[\d.,'\u2019\s]*\d\.?(?:[eE][+-]?\d+)?)\s*"
    r"((?![xX]|[eE](?:\d|\s*$)|[A-Fa-f]+\d(?![/O]))"
    r"(?:[^\W\d_]|[%‰°℃℉])(?:[^\W\d_]|[%°/·^()]|[23](?!\d)){0,15}(?: [CF])?|1/min)\s*"
)
_PLAIN = re.compile(r"-?\d+([.,]\d+)?")
_LONGEST = 64
_MAY_HAVE_ONE = re.compile(r"[^\d.,+\-\neE ]")
_AFTER_DIGIT = re.compile(r"\d\.?[^\S\n]*(?:[^\s\d.,eE+-]|[eE][^\d+-])")


def split_unit(cell: str) -> tuple[str, str]:
    """The number and its unit, or the cell as it is and no unit."""
    found = _QUANTITY.fullmatch(cell) if len(cell) <= _LONGEST else None
    if found and (_PLAIN.fullmatch(found[1]) or is_number(found[1])):
        return found[1], unicodedata.normalize("NFKC", found[2])
    return cell, ""


def is_reading(cell: str) -> bool:
    """A number, with or without a unit."""
    return is_number(split_unit(cell)[0])


class Units:
    """Each channel's unit, which every one of its numbers must have. 950 W beside 1.2 kW is refused."""

    def __init__(self) -> None:
        self._units: dict[str, str] = {}

    @property
    def found(self) -> dict[str, str]:
        return {channel: unit for channel, unit in self._units.items() if unit}

    def expect_none(self, channels: Iterable[str]) -> None:
        """They have had plain numbers."""
        for channel in channels:
            self._units.setdefault(channel, "")

    def remove(self, cells: Sequence[str], channels: Sequence[str]) -> Sequence[str]:
        """`channels` says whose each cell is."""
        text = "\n".join(cells)
        if not self.found and not (_MAY_HAVE_ONE.search(text) and _AFTER_DIGIT.search(text)):
            if not self._units.keys() >= set(channels):
                self.expect_none(
                    own for own, cell in zip(channels, cells, strict=True) if cell.strip()[-1:].isdigit()
                )
            return cells
        numbers = list(cells)
        for index, (cell, channel) in enumerate(zip(cells, channels, strict=True)):
            usual = self._units.get(channel)
            numbers[index], unit = split_unit(cell)
            if unit == usual or not (unit or is_number(cell)):
                continue
            if usual is not None:
                above = f"are in {usual}" if usual else "have no unit"
                raise CellError(
                    index,
                    f"{cell.strip()[:40]!r} is not a number like those above it, which {above}; "
                    "export them without units, or all in one",
                )
            self._units[channel] = unit
        return numbers
