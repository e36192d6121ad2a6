"""Blocks of samples in, results out. Live and replayed data take this same path."""

import functools
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from edge.features import Features, Observations
from edge.modelfile import Model
from edge.monitors import Monitor, MonitorSettings, Result, make_monitor
from edge.monitors.baseline import Baseline
from edge.monitors.results import Health
from edge.samples import Block, Floats, Ints

# A monitor may look over all that it is given, and stop after the first: that must not cost the square.
_MOST_AT_ONCE = 1024


class Progress(NamedTuple):
    row: int  # within the block, of the last sample that the monitor has taken in
    urgent: bool  # the verdict may have changed there


class FrontEnd:
    """Picks a monitor's channels out of blocks and turns them into feature vectors."""

    def __init__(self, settings: MonitorSettings, features: Features) -> None:
        self.features = features
        self._settings = settings
        self._sampled = (*settings.channels, *settings.features.timing_channels)
        self._side = settings.side_channels
        if features.takes_side:
            self._sampled, self._side = (*self._sampled, *self._side), ()
        self._own = sum(name in settings.features.conditions for name in self._side)  # they come last
        self.waiting = np.full(len(self._side), np.nan)  # side readings within the unfinished window

    def reads(self, block: Block) -> bool:
        """A shared source may carry messages that are meant only for other monitors."""
        return any(name in block.channels for name in self._settings.channels)

    def observe(self, block: Block) -> Observations:
        if block.gap:
            self.features.cut()
            self.waiting[:] = np.nan
        times = block.times_s
        if self._settings.time_channel is not None:
            times = block.columns((self._settings.time_channel,))[:, 0]
        seen = self.features.extract(_fit_for_kernels(block.columns(self._sampled)), _fit_for_kernels(times))
        seen.epoch_s = block.epoch_s
        own, seen.side = seen.side, None
        if self._side:
            side = block.columns(self._side)
            seen.side = side if self.features.window == 1 else self._latest_in_each_window(side, seen.rows)
            if self._own and own is not None:
                seen.side[:, -self._own :] = own
        return seen

    def _latest_in_each_window(self, side: Floats, rows: Ints) -> Floats:
        side = np.vstack([self.waiting, side])
        latest = np.maximum.accumulate(np.where(np.isnan(side), -1, np.arange(len(side))[:, None]))
        ends = np.append(rows + 1, len(side) - 1)
        inside = latest[ends] > np.append(-1, ends[:-1])[:, None]
        found = np.where(inside, np.take_along_axis(side, latest[ends], axis=0), np.nan)
        self.waiting[:] = found[-1]
        return found[:-1]


class Pipeline:
    """One monitor with its features.

    With `learning`, a share of the memory for baselines, it gathers one for a model to replace this one.
    """

    def __init__(self, settings: MonitorSettings, model: Model | None = None, learning: float = 0.0) -> None:
        self.settings = settings
        self.model = model
        self._learning = learning
        self.seen: Observations | None = None  # the latest that it was given
        self._done = 0  # of those
        self.front: FrontEnd
        self.start_afresh()
        self.kernels = (*self.front.features.kernels, *self.monitor.kernels)

    @functools.cached_property
    def fingerprint(self) -> int:
        """Differs if state from another pipeline would not be valid in this one."""
        crc = zlib.crc32(
            msgspec.json.encode(self.settings.state_depends_on(), order="sorted"), bool(self._learning)
        )
        for _, array in sorted(self.model.arrays.items()) if self.model else ():
            crc = zlib.crc32(np.ascontiguousarray(array, np.float64).data, crc)
        return crc

    def feed(self, block: Block, every: bool = False, halted: bool = False) -> Iterator[Progress]:
        """Take in a block, pausing wherever `result` is worth asking for.

        That is after every feature vector if `every` is set; else at least at each change of verdict, and the end.
        `halted` says that the machine is known to be stopped.
        """
        seen = self.front.observe(block)
        seen.halted = halted
        done, count = 0, len(seen)
        while done < count:
            stop = done + 1 if every else min(done + _MOST_AT_ONCE, count)
            used, urgent = self.monitor.step(seen if stop - done == count else seen[done:stop])
            done += used
            self.seen, self._done = seen, done
            self.front.features.attend(done - 1)
            yield Progress(int(seen.rows[done - 1]), urgent)

    def results(self, block: Block) -> Iterator[tuple[Ints | int, dict[str, Any]]]:
        """Take in a block, and give the fields of every result, with its row.

        Where little happens, many come at once as a `Course`, with an array of rows.
        """
        seen, done = self.front.observe(block), 0
        at_once = not self._has_own_figures
        while done < len(seen):
            course = self.monitor.course(seen[done : done + _MOST_AT_ONCE]) if at_once else None
            if course is None:
                self.monitor.step(seen[done : done + 1])
            elif course.length:
                yield seen.rows[done : done + course.length], course.fields
                done += course.length
            self.seen, self._done = seen, (done := done + 1)
            self.front.features.attend(done - 1)
            yield int(seen.rows[done - 1]), self.result().fields()

    @property
    def activity(self) -> Floats | None:
        """Of each channel, at the latest observation."""
        return None if self.seen is None else self.seen.activity[self._done - 1]

    def result(self) -> Result:
        result = self.monitor.result()
        if not (self._has_own_figures and isinstance(result, Health)):
            return result
        own = self._own_figures().items()
        return replace(result, reading={name: value if math.isfinite(value) else None for name, value in own})

    def figures(self) -> dict[str, float]:
        """For other monitors to read: the monitor's, and those of its features."""
        return self.monitor.figures() | (self._own_figures() if self._has_own_figures else {})

    def for_learning(self, share: float) -> "Pipeline":
        return Pipeline(self.settings, self.model, share)

    def reset(self) -> None:
        """The machine has been maintained: forget all but the model."""
        self.start_afresh()
        self.monitor.renewed()

    def snapshot(self) -> dict[str, Any]:
        features = {**self.front.features.snapshot(), "side": self.front.waiting.copy()}
        return {"features": features, "monitor": self.monitor.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.front.features.restore(snapshot["features"])
        self.front.waiting[:] = snapshot["features"]["side"]
        self.monitor.restore(snapshot["monitor"])

    def start_afresh(self) -> None:
        features = self.settings.make_features()
        self.monitor: Monitor
        self.seen = None
        if self._learning:
            features = features.untrained
            self.monitor = Baseline(self.settings, features, self._learning)
        else:
            if self.model is not None:
                features.load(self.model)
            self.monitor = make_monitor(self.settings, features, self.model)
        self.front = FrontEnd(self.settings, features)

    @property
    def _has_own_figures(self) -> bool:
        return any(name in self.settings.side_channels for name in self.settings.features.conditions)

    def _own_figures(self) -> dict[str, float]:
        features, seen = self.settings.features, self.seen
        if seen is None or seen.side is None or self.monitor.stopped:
            return dict.fromkeys(features.figure_names, math.nan)
        conditions = seen.side[self._done - 1, -len(features.conditions) :]
        return self.front.features.figures(seen.values[self._done - 1], conditions)


def _fit_for_kernels(array: Floats) -> Floats:
    return (
        array if array.flags.carray and array.dtype == np.float64 else np.array(array, np.float64, order="C")
    )
