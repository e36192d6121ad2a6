"""The files of one `train` or `replay`, as runs of labelled blocks."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from edge.errors import EdgeError
from edge.monitors import MonitorSettings
from edge.monitors.prognosis import PrognosisSettings
from edge.recordings import Dialect, Recording
from edge.samples import Block
from edge.sources import SourceSettings

log = logging.getLogger(__name__)

MAX_RUNS = 5000  # in one file; each holds a monitor until the file ends


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive rows of one run, with one label."""

    run: str
    label: str | None  # None without a label column; empty where the cell is
    first_row: int  # within its file
    block: Block


@dataclass(frozen=True)
class Dataset:
    settings: MonitorSettings
    paths: tuple[Path, ...]
    dialect: Dialect
    by: tuple[str, ...] = ()
    label: str | None = None
    units: SourceSettings | None = None  # whose scale and offset the readings still need

    def files(self) -> Iterator[Iterator[Piece]]:
        """Each file's pieces. No run goes on from one file to the next."""
        labelled: set[Path] = set()
        for path in self.paths:
            yield self._pieces(path, labelled)
        if self.label and not labelled:
            raise EdgeError(f"no file has the label column {self.label!r}")

    def _pieces(self, path: Path, labelled: set[Path]) -> Iterator[Piece]:
        # Healthy recordings often have no label column, so only a lone file must have one.
        labels = (self.label,) if self.label else ()
        required, optional = (labels, ()) if len(self.paths) == 1 else ((), labels)
        recording = Recording(path, self.dialect, self.settings.inputs, (*self.by, *required), optional)
        runs: set[str] = set()
        for chunk in recording.chunks():
            if chunk.first_row == 0 and not recording.timed and self._needs_hours():
                log.warning("%s has no times, so rows count as 1 s apart; see --timestamp and --rate", path)
            names = chunk.texts.get(self.label or "")
            if names is not None:
                labelled.add(path)
            for start, block in chunk.stretches(*chunk.texts.values()):
                run = ",".join(chunk.texts[column][start] for column in self.by) if self.by else str(path)
                runs.add(run)
                if len(runs) > MAX_RUNS:
                    raise EdgeError(
                        f"{path}: --by finds over {MAX_RUNS} runs; is {','.join(self.by)} the right column?"
                    )
                if self.units is not None:
                    block = replace(block, values=self.units.convert(block.channels, block.values))
                yield Piece(run, None if names is None else names[start], chunk.first_row + start, block)

    def _needs_hours(self) -> bool:
        return isinstance(self.settings, PrognosisSettings) and self.settings.time is None
