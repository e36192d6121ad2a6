"""Plays recorded data through a monitor, afresh for each run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from edge.analysis.dataset import Dataset, Piece
from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError
from edge.mqtt.messages import Fields, envelope


@dataclass(eq=False)
class Run:
    """One machine's monitor, and where in the data its latest result came."""

    pipeline: Pipeline
    results: int = 0
    time_s: float = 0.0
    piece: Piece = field(init=False)
    row: int = 0  # within the piece

    def reach(self, piece: Piece, row: int, results: int) -> None:
        self.piece, self.row, self.results = piece, row, results
        if math.isfinite(time_s := piece.block.times_s.item(row)):
            self.time_s = time_s

    def message(self) -> Fields:
        """As the daemon would publish it, with `row`, `run` and any `label`."""
        fields = {
            **self.pipeline.result().fields(),
            "row": self.piece.first_row + self.row,
            "run": self.piece.run,
        }
        if self.piece.label is not None:
            fields["label"] = self.piece.label
        return envelope(fields, self.time_s, boot=0, seq=self.results - 1)


def replay(dataset: Dataset, make_pipeline: Callable[[], Pipeline], last_only: bool = False) -> Iterator[Run]:
    """The run in question, at each result. Look at it before asking for the next."""
    for path, pieces in zip(dataset.paths, dataset.files(), strict=True):
        runs: dict[str, Run] = {}
        for piece in pieces:
            if piece.run not in runs:
                runs[piece.run] = Run(make_pipeline())
            run = runs[piece.run]
            before, row = run.results, None
            for row, _ in run.pipeline.feed(piece.block, every=not last_only):
                if not last_only:
                    run.reach(piece, row, run.results + 1)
                    yield run
            if last_only and row is not None and run.pipeline.seen is not None:
                run.reach(piece, row, before + len(run.pipeline.seen))
        if not any(run.results for run in runs.values()):
            features = next(iter(runs.values())).pipeline.front.features
            raise EdgeError(f"{path}: too little data: one result needs {features.need()} without a gap")
        if last_only:
            yield from (run for run in runs.values() if run.results)
