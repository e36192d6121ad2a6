"""A recorded file, played at a chosen speed."""

import logging
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from edge.errors import EdgeError
from edge.recordings import Dialect, Recording
from edge.samples import Block, Codes
from edge.settings import Channels, NotNegative, Text
from edge.sources.base import QUEUE_BYTES, Context, SourceSettings, ThreadedSource
from edge.sources.clock import live_block

_TICK_S = 0.02
_MOST_ROWS = 2048  # to a block


class FileSettings(SourceSettings, frozen=True, kw_only=True):
    path: Path
    speed: NotNegative = 1.0
    loop: bool = False
    columns: Channels = ()
    timestamp: Text | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    encoding: Text | None = None

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.columns, self.timestamp, self.rate_hz, self.decimal, self.dates, self.encoding)

    def check(self, wanted: tuple[str, ...], codes: Codes) -> None:
        super().check(wanted, codes)
        if wanted:
            with closing(Recording(self.path, self.dialect, wanted, codes=codes).chunks()) as chunks:
                next(chunks)


class FileSource(ThreadedSource):
    settings_type = FileSettings

    def __init__(self, name: str, settings: FileSettings, context: Context) -> None:
        super().__init__(name, settings, context)
        self._settings = settings
        self._channels, self._codes = context.wanted, context.codes
        self._played_s = 0.0  # the recording's time so far, which only goes forward
        self._began = 0.0

    def _read(self) -> None:
        self._connected, self._began = True, time.monotonic()
        try:
            self._play(again=False)
            while self._settings.loop and not self._stopping.is_set():
                self._play(again=True)
            self._problem = "the recording has ended"
            self.tally.throttle.report("end", self._problem, logging.INFO)
        except EdgeError as error:
            self._problem = str(error)
            self.tally.fault("malformed", self._problem)
        self._connected = False

    def _play(self, again: bool) -> None:
        last_s = np.nan
        with closing(
            Recording(self._settings.path, self._settings.dialect, self._channels, codes=self._codes).chunks()
        ) as chunks:
            for chunk in chunks:
                for _, block in chunk.stretches():
                    steps = np.fmax(np.diff(block.times_s, prepend=last_s), 0)
                    if again:
                        steps[0] = 1 / (self._settings.rate_hz or 1.0)
                    last_s = block.times_s[-1]
                    self._pace(
                        replace(block, times_s=self._played_s + np.cumsum(steps), gap=block.gap or again)
                    )
                    again = False
                    if self._stopping.is_set():
                        return

    def _pace(self, block: Block) -> None:
        """A file can wait, so nothing of it is dropped when the daemon is busy."""
        speed = self._settings.speed
        done = 0
        while done < len(block) and not self._stopping.is_set():
            reached_s = (time.monotonic() - self._began) * speed if speed else np.inf
            due = min(int(np.searchsorted(block.times_s, reached_s, side="right")), done + _MOST_ROWS)
            if due <= done or self._queued_bytes > QUEUE_BYTES // 4:
                self._stopping.wait(_TICK_S)
                continue
            part = block.cut(done, due)
            self._deliver(live_block(part.channels, part.values, part.times_s, part.gap))
            done = due
        self._played_s = float(block.times_s[-1])
