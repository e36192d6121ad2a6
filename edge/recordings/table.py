"""Streams a file's wanted columns in chunks, in constant memory, whatever its format."""

import functools
import gzip
import itertools
import logging
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from edge.errors import EdgeError, listing, suggest
from edge.recordings.columns import Columns
from edge.recordings.dialect import Batch, Dialect, Wanted
from edge.recordings.grid import Grid, TextGrid
from edge.recordings.layout import find_layout
from edge.recordings.long import LongExport
from edge.recordings.spool import backwards
from edge.recordings.text import read_lines
from edge.recordings.wav import is_wav, read_wav
from edge.samples import Block, Bools, Codes, Floats, usable

log = logging.getLogger(__name__)

CHUNK_ROWS = 8192

_GAP_STEPS = 1.9  # times the usual step between timestamps: one lost row is a gap, jitter is not
_BACKWARD_SHARE = 0.9  # of the first steps in time, in a file that has its newest row first


@dataclass(frozen=True, eq=False)
class Chunk:
    first_row: int  # among the file's data rows, from 0
    block: Block
    gaps: Bools  # rows that do not follow on from the one before
    texts: dict[str, list[str]]

    def stretches(self, *keys: Sequence[str]) -> Iterator[tuple[int, Block]]:
        """Cut at each gap, and wherever one of `keys` changes. Yields each block with its first index."""
        starts = self.gaps.copy()
        starts[0] = True
        for key in keys:
            starts[1:] |= np.array(key[1:], dtype=object) != np.array(key[:-1], dtype=object)
        edges = [*np.flatnonzero(starts).tolist(), len(starts)]
        for start, stop in itertools.pairwise(edges):
            yield start, replace(self.block.cut(start, stop), gap=bool(self.gaps[start]))


class Recording:
    """One file. `channels` are read as numbers, `texts` and, where present, `optional` as text."""

    def __init__(
        self,
        path: Path,
        dialect: Dialect,
        channels: tuple[str, ...],
        texts: tuple[str, ...] = (),
        optional: tuple[str, ...] = (),
        codes: Codes | None = None,
    ) -> None:
        self.path = path
        self.timed = False  # whether its times are real ones, from the file or a stated rate
        self._dialect = dialect
        self._wanted = Wanted(channels, texts, optional, codes or {})
        self._short = 0
        self._last_s = np.nan
        self._step_s: float | None = None

    def chunks(self) -> Generator[Chunk, None, None]:
        done = missing = 0
        try:
            with closing(self._batches()) as batches:
                for batch in batches:
                    missing += int((~usable(batch.values)).sum())
                    yield self._chunk(batch, done)
                    done += len(batch.values)
        except EdgeError as error:
            raise EdgeError(f"{self.path}: {error}") from None
        if not done:
            raise EdgeError(f"{self.path}: the file has a header and no rows")
        if missing:
            short = f"; {self._short} rows were cut short" if self._short else ""
            log.warning(
                "%s: %d readings are empty, bad or not numbers and count as missing%s",
                self.path,
                missing,
                short,
            )

    def _chunk(self, batch: Batch, first_row: int) -> Chunk:
        rate_hz, count = self._dialect.rate_hz, len(batch.values)
        self.timed = batch.times_s is not None or rate_hz is not None
        if batch.times_s is None:
            times_s, gaps = (first_row + np.arange(count)) / (rate_hz or 1.0), np.zeros(count, dtype=bool)
        else:
            times_s, gaps = batch.times_s, self._gaps(batch.times_s) if batch.gaps is None else batch.gaps
        return Chunk(first_row, Block(self._wanted.channels, batch.values, times_s), gaps, batch.texts)

    def _batches(self) -> Generator[Batch, None, None]:
        dialect, wanted, name = self._dialect, self._wanted, str(self.path)
        with opened(self.path) as (file, start):
            if is_wav(start):
                yield from read_wav(file, name, dialect, wanted, CHUNK_ROWS)
                return
            with self._grid(file, start) as grid:
                columns = Columns(grid, find_layout(grid, dialect, wanted), dialect, wanted, self._again)
                if columns.layout.tag is not None:
                    yield from LongExport(columns, name, dialect.good).batches(CHUNK_ROWS)
                else:
                    yield from _oldest_first(columns.wide(CHUNK_ROWS), name)
                self._short = grid.short

    def _again(self) -> Iterator[Grid]:
        if self.path.is_file():
            with opened(self.path) as (file, start), self._grid(file, start) as grid:
                yield grid

    def _grid(self, file: IO[bytes], start: bytes) -> AbstractContextManager[Grid]:
        fits = functools.partial(find_layout, dialect=self._dialect, wanted=self._wanted)
        return open_grid(file, start, str(self.path), self._dialect, fits)

    def _gaps(self, times_s: Floats) -> Bools:
        steps = np.diff(times_s, prepend=self._last_s)
        self._last_s = times_s[-1]
        if self._step_s is None and (steps > 0).any():
            # Timestamps coarser than the sampling repeat, and then tick.
            self._step_s = max(float(np.median(steps[steps > 0])), 1 / (self._dialect.rate_hz or np.inf))
        return np.asarray((steps < 0) | (steps > _GAP_STEPS * (self._step_s or np.inf)))


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], bytes]]:
    """The file, unpacked if it is gzipped, and a look at its first bytes. It may be a pipe."""
    try:
        with path.open("rb") as raw:
            file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            yield file, file.peek(200)
    except (OSError, EOFError, zlib.error) as error:
        raise EdgeError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def open_grid(
    file: IO[bytes], start: bytes, name: str, dialect: Dialect, fits: Callable[[Grid], object]
) -> Iterator[Grid]:
    """Of a workbook, the sheet for which `fits` does not raise EdgeError."""
    if not start.startswith(b"PK\x03\x04"):
        with closing(read_lines(file, start, name, dialect.encoding)) as lines:
            yield TextGrid(lines)
        return
    from edge.recordings.workbook import Sheet, open_sheets  # openpyxl is large, and an extra

    with open_sheets(file) as sheets:
        given = dialect.sheet
        names = [name for name, (_, visible) in sheets.items() if visible] or list(sheets)
        if given:
            names = [name for name in sheets if name.strip().casefold() == given.strip().casefold()]
            if not names:
                raise EdgeError(f"no sheet is called {given!r}; {suggest(given, sheets)}")
        yield _fitting({name: Sheet(sheets[name][0]) for name in names}, fits)


def _fitting(sheets: dict[str, Grid], fits: Callable[[Grid], object]) -> Grid:
    complaints = {}
    for name, sheet in sheets.items():
        try:
            fits(sheet)
        except EdgeError as error:
            complaints[name] = error
    fitting = [name for name in sheets if name not in complaints]
    if len(fitting) > 1:
        raise EdgeError(f"the sheets {listing(fitting)} all have these columns; choose one with sheet")
    if not fitting:
        fullest = max(sheets, key=lambda name: sum(map(len, sheets[name].top)))
        raise EdgeError(f"sheet {fullest!r}: {complaints[fullest]}")
    return sheets[fitting[0]]


def _oldest_first(batches: Iterator[Batch], name: str) -> Iterator[Batch]:
    first = next(batches, None)
    if first is None:
        return
    batches = itertools.chain([first], batches)
    steps = np.diff(first.times_s) if first.times_s is not None and first.gaps is None else np.zeros(0)
    if (steps < 0).sum() > max(_BACKWARD_SHARE * (np.abs(steps) > 0).sum(), 1):
        log.info("%s has its newest row first, and is read from the end", name)
        batches = backwards(batches)
    yield from batches
