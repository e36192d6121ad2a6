"""Plays recorded data through a monitor, afresh for each run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from edge.analysis.dataset import Dataset, Piece
from edge.errors import EdgeError
from edge.runtime.pipeline import Pipeline
from edge.uplink.messages import Fields, envelope


@dataclass
class _Run:
    pipeline: Pipeline
    results: int = 0
    place: tuple[Piece, int] | None = None  # of the latest result
    time_s: float = 0.0

    def message(self) -> Fields:
        assert self.place is not None
        piece, row = self.place
        fields = {**self.pipeline.result(), "row": piece.first_row + row, "run": piece.run}
        if piece.label is not None:
            fields["label"] = piece.label
        return envelope(fields, self.time_s, boot=0, seq=self.results - 1)


def replay(
    dataset: Dataset, make_pipeline: Callable[[], Pipeline], last_only: bool = False
) -> Iterator[Fields]:
    """Every result as the daemon would publish it, with `row` and `run`."""
    for path, pieces in zip(dataset.paths, dataset.files(), strict=True):
        runs: dict[str, _Run] = {}
        for piece in pieces:
            if piece.run not in runs:
                runs[piece.run] = _Run(make_pipeline())
            run = runs[piece.run]
            for row, _ in run.pipeline.feed(piece.block, every=True):
                run.results += 1
                run.place = piece, row
                if math.isfinite(time_s := piece.block.times_s[row]):
                    run.time_s = float(time_s)
                if not last_only:
                    yield run.message()
        if not any(run.results for run in runs.values()):
            window = next(iter(runs.values())).pipeline.front.features.window
            raise EdgeError(f"{path}: too little data: one result needs {window} rows of a run without a gap")
        if last_only:
            yield from (run.message() for run in runs.values() if run.results)
