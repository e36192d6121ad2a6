"""Columns of qualities: which they are, and what they say of a reading."""

import logging
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from edge.errors import EdgeError, listing
from edge.recordings.cells import LookAhead, tidy
from edge.recordings.dialect import Dialect
from edge.recordings.header import Header, words_of
from edge.samples import Bools

log = logging.getLogger(__name__)

MOST_QUALITIES = 256

# A column's name, without spaces, with the surest first. Some answer a question, with yes or no.
_GOOD_IF_YES = ("validity", "valid", "isvalid", "isgood", "gültigkeit")
_GOOD_IF_NO = ("questionable", "isquestionable", "invalid", "isbad")
_STATUS = ("status", "statuscode")  # which may as well be that of the machine
_QUALITY = ("quality", "qualitycode", "opcquality", "dataquality", "qualityflag", "qualität")
_NAMES = (*_QUALITY, *_GOOD_IF_YES, *_STATUS, *_GOOD_IF_NO)
_SHORT_NAMES = ("q", "qual", "qc")  # only after a channel's name
_YES, _NO = ("1", "true", "yes", "y", "wahr"), ("0", "false", "no", "n", "falsch")
_OF_READINGS = re.compile(r"(good|bad|uncertain).*|192|")

_GOOD = re.compile(r"(good|ok|valid|normal|gut).*|19[2-9]|2[01]\d|0x(00)?[cd][0-9a-f]|")  # 192 in OPC DA
_BAD = re.compile(
    r"(bad|uncertain|questionable|doubtful|invalid|error|fail|comm|i/o|no data|not |stale|shutdown).*"
)
_NUMBER = re.compile(r"-?\d{1,10}|0x[0-9a-f]{1,8}")
_UA_UNCERTAIN = 0x40000000  # in OPC UA, 0 is good and trouble sets one of the top two bits


def which_are_good(found: Sequence[str], given: tuple[str, ...], column: str) -> list[bool]:
    """For each distinct quality in a file. 0 is bad in OPC DA and good in OPC UA, so the others decide."""
    words = list(map(_plain, found))
    if given:
        return [word in set(map(_plain, given)) for word in words]
    if (kind := _kind(column)) is not None:
        yes, no = (_YES, _NO) if kind in _GOOD_IF_YES else (_NO, _YES)
        if all(word in (*yes, *no, "") for word in words):
            return [word not in no for word in words]
    codes = {word: int(word, 16 if "x" in word else 10) for word in words if _NUMBER.fullmatch(word)}
    good = {word for word in words if _GOOD.fullmatch(word)}
    bad = {word for word in words if _BAD.fullmatch(word)}
    bad |= {word for word, code in codes.items() if code >= _UA_UNCERTAIN or code < 0}
    if good & set(codes):
        bad |= set(codes) - good
    unsure = set(words) - good - bad
    if len(unsure) == 1 and good <= {""}:  # nobody exports a file without one good reading
        good |= unsure
    elif unsure:
        raise EdgeError(
            f"column {column!r} has the qualities {listing(sorted(found))}; list those to trust with good"
        )
    return [word in good for word in words]


def _plain(word: str) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", unicodedata.normalize("NFKC", word).casefold())


def is_quality(column: str) -> bool:
    """By its name alone."""
    return any(end in _NAMES for end in _ends(column))


def _kind(column: str) -> str | None:
    """The question that ends or starts a column's name, if one does."""
    words = words_of(column)
    parts = [*_ends(column), "".join(words[:1]), "".join(words[:2])]
    return next((part for part in parts if part in _GOOD_IF_YES + _GOOD_IF_NO), None)


def _ends(column: str) -> list[str]:
    words = _unnumbered(words_of(column))
    return ["".join(words[at:]) for at in range(len(words))]


def _unnumbered(words: list[str]) -> list[str]:
    return words[:-1] if words and words[-1].isdigit() else words


def long_quality(header: Header, dialect: Dialect, taken: Collection[int | None]) -> int | None:
    """The column of qualities in a table with a row for each reading."""
    if dialect.quality:
        header.require([dialect.quality])
        return header.find(dialect.quality)
    names = {"".join(words_of(name)): at for at, name in enumerate(header.names) if at not in taken}
    return next((names[name] for name in _NAMES if name in names), None)


def wide_qualities(
    header: Header,
    sample: list[list[str]],
    dialect: Dialect,
    channels: list[int],
    taken: Collection[int | None],
) -> dict[int, int]:
    """For each channel's column, that of its qualities: one named after it, or else the next to its right."""
    if dialect.quality:
        header.require([dialect.quality])
        return dict.fromkeys(channels, header.find(dialect.quality) or 0)
    words = [words_of(name) for name in header.names]
    free = [at for at in range(len(words)) if at not in taken]
    spelt = {"".join(words[at]): at for at in free}

    def is_of_readings(name: str, at: int) -> bool:
        cells = {_plain(row[at]) for row in sample}
        coded = {cell for cell in cells if "192" in cells and cell.isdigit()}
        return name not in _STATUS or bool(dialect.good) or all(map(_OF_READINGS.fullmatch, cells - coded))

    bare = (
        [at for at in free if "".join(_unnumbered(words[at])) == name and is_of_readings(name, at)]
        for name in _NAMES
    )
    shared = next(filter(None, bare), [])
    found = {}
    for channel in channels:
        stem = "".join(words[channel]).removesuffix("value")
        names = [stem + name for name in _NAMES + _SHORT_NAMES] + [name + stem for name in _NAMES]
        named = [spelt[name] for name in names if name in spelt and stem]
        if len(shared) > 1:  # one for each channel, and some channels may have none
            near = [at for at in shared if at == channel + 1]
        else:
            near = [at for at in shared if at > channel or at < min(channels)]
        if named or near:
            found[channel] = (named or near)[0]
    return found


class Flags:
    """Reads a column of qualities beside readings. Of one that makes no sense, only "Bad" is heeded."""

    def __init__(self, file: str, column: str, given: tuple[str, ...], look_ahead: LookAhead) -> None:
        self._file, self._column, self._given, self._look_ahead = file, column, given, look_ahead
        self._good = {"": True}
        self._makes_sense = True
        self._looked = False

    def bad(self, cells: list[str]) -> Bools:
        if self._makes_sense and (new := set(cells) - set(self._good)):
            self._judge({*self._good, *new})
        if not self._makes_sense:
            return np.array([cell.casefold().startswith(("bad", "uncertain")) for cell in cells], dtype=bool)
        return ~np.fromiter(map(self._good.__getitem__, cells), bool, len(cells))

    def _judge(self, found: set[str]) -> None:
        plain = all(_GOOD.fullmatch(word) or _BAD.fullmatch(word) for word in map(str.casefold, found))
        if not (plain or self._given or self._looked):  # what 0 means may show only much later
            self._looked, spelt = True, set()
            for cell in self._look_ahead():
                spelt.add(cell)
                if len(spelt) > MOST_QUALITIES:
                    break
            found |= set(tidy(list(spelt)))
        words = sorted(found - {""})
        try:
            if len(words) > MOST_QUALITIES:
                raise EdgeError(f"column {self._column!r} has over {MOST_QUALITIES} qualities")
            good = which_are_good(words, self._given, self._column)
            self._good = {"": True, **dict(zip(words, good, strict=True))}
        except EdgeError as error:
            log.warning("%s: %s. As it is, all but Bad and Uncertain are trusted", self._file, error)
            self._makes_sense = False
