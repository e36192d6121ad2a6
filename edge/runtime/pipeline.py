"""Blocks of samples in, results out. Live and replayed data take this same path."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from edge.features import FEATURES, Observations
from edge.modelfile import Model
from edge.monitors import MONITORS, MonitorSettings, Result
from edge.samples import Block, Floats


class Progress(NamedTuple):
    row: int  # within the block, of the last sample that the monitor has taken in
    urgent: bool  # the verdict may have changed there


class FrontEnd:
    """Picks a monitor's channels out of blocks and turns them into feature vectors."""

    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings
        self.features = FEATURES[settings.features.kind](settings.features, len(settings.channels))

    def reads(self, block: Block) -> bool:
        """A shared source may carry messages that are meant only for other monitors."""
        return any(name in block.channels for name in self._settings.channels)

    def observe(self, block: Block) -> Observations:
        if block.gap:
            self.features.cut()
        times = block.times_s
        if self._settings.time_channel is not None:
            times = _columns(block, (self._settings.time_channel,))[:, 0]
        samples = _columns(block, self._settings.channels)
        return self.features.extract(samples, np.require(times, np.float64, ("C", "W")))


class Pipeline:
    """One monitor with its features."""

    def __init__(self, settings: MonitorSettings, model: Model | None = None) -> None:
        self.settings = settings
        self.front = FrontEnd(settings)
        self.monitor = MONITORS[settings.kind](settings, self.front.features, model)
        self.kernels = (*self.front.features.kernels, *self.monitor.kernels)

    def feed(self, block: Block, every: bool = False) -> Iterator[Progress]:
        """Take in a block, pausing wherever `result` is worth asking for.

        That is after every feature vector if `every` is set; else at each change of verdict, and the end.
        """
        seen = self.front.observe(block)
        done = 0
        while done < len(seen):
            used, urgent = self.monitor.step(seen[done : done + 1 if every else None])
            done += used
            yield Progress(int(seen.rows[done - 1]), urgent)

    def result(self) -> Result:
        return self.monitor.result()

    def snapshot(self) -> dict[str, Any]:
        return {"features": self.front.features.snapshot(), "monitor": self.monitor.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.front.features.restore(snapshot["features"])
        self.monitor.restore(snapshot["monitor"])


def _columns(block: Block, names: tuple[str, ...]) -> Floats:
    """The named channels in the layout that kernels need, with NaN for any that the block lacks."""
    if names == block.channels:
        return np.require(block.values, np.float64, ("C", "W"))
    picked = np.full((len(block), len(names)), np.nan)
    for column, name in enumerate(names):
        if name in block.channels:
            picked[:, column] = block.values[:, block.channels.index(name)]
    return picked
