"""Lines of numbers, as a microcontroller prints them. Bytes in, blocks out."""

import math
import re

import numpy as np

from edge.samples import Block
from edge.sources.base import Counters
from edge.sources.clock import ArrivalClock

MAX_LINE_BYTES = 8192

_PLAIN = str.maketrans({"\t": ",", ";": ",", "\r": "\n"})
_LABEL = re.compile(r"[A-Za-z_][\w.]*\s*[:=]\s*")  # "ia:1.5", as for the Arduino serial plotter


class LineReader:
    frame_s = 0.0  # how long the rows that come together last

    def __init__(self, channels: tuple[str, ...], rate_hz: float | None, counters: Counters) -> None:
        self._channels = channels
        self._counters = counters
        self.rate_hz = rate_hz
        self._clock = ArrivalClock(rate_hz)
        self._partial = ""
        self._skipping = False

    def restart(self, midstream: bool) -> None:
        """The port was opened. If the device was already talking, the first line may have lost its start."""
        self._partial, self._skipping = "", midstream
        self._clock.interrupt()

    def feed(self, data: bytes, now: float) -> list[Block]:
        *lines, self._partial = (self._partial + data.decode("latin-1").translate(_PLAIN)).split("\n")
        if lines and self._skipping:
            self._skipping = False
            del lines[0]
        blocks = self._blocks([line for line in lines if line.strip()], now)
        if len(self._partial) > MAX_LINE_BYTES:
            if not self._skipping:
                self._reject(f"over {MAX_LINE_BYTES} bytes without a line end; check baud and format")
            self._partial, self._skipping = "", True
        return blocks

    def _blocks(self, lines: list[str], now: float) -> list[Block]:
        if len(lines) > 4 and max(map(len, lines)) <= MAX_LINE_BYTES:
            try:
                values = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
                if values.shape[1] == len(self._channels):
                    return [self._clock.stamp(self._channels, values, now)]
            except ValueError:
                pass  # not all plain: go line by line
        blocks = []
        rows: list[list[float]] = []
        for line in [*lines, None]:
            if line is not None and (row := self._row(line)) is not None:
                rows.append(row)
                continue
            if rows:
                blocks.append(self._clock.stamp(self._channels, np.array(rows), now))
                rows = []
            if line is not None:
                self._reject(f"expected {len(self._channels)} numbers on a line, got {line[:60]!a}")
        return blocks

    def _row(self, line: str) -> list[float] | None:
        if len(line) > MAX_LINE_BYTES:
            return None
        if ":" in line or "=" in line:
            # A labelled line counts only if it is all channels: "temp: 41" may be a debug message.
            if len(self._channels) == 1 and not line.lower().lstrip().startswith(self._channels[0].lower()):
                return None
            line = _LABEL.sub("", line)
        cells = [cell.strip() for cell in line.split(",")] if "," in line else line.split()
        if len(cells) == len(self._channels) + 1 and not cells[-1]:
            del cells[-1]
        if len(cells) != len(self._channels):
            return None
        try:
            return [math.nan if cell in ("", "ovf") else float(cell) for cell in cells]
        except ValueError:
            return None

    def _reject(self, reason: str) -> None:
        self._counters.fault("malformed", reason)
        self._clock.interrupt()
