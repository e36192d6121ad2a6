"""A serial port, opened again for ever."""

import errno
import logging
import os
import select
import time
from pathlib import Path
from typing import Annotated, Literal

import serial
from msgspec import Meta

from edge.errors import SettingError
from edge.sources.base import Context, SourceSettings, ThreadedSource
from edge.sources.frames import FrameReader
from edge.sources.lines import LineReader

_RETRY_S = 0.5
# A port that speaks this soon after it is opened was in the middle of something.
_MIDSTREAM_S = 0.02
# After a small read, wait this long for more: one wake-up then serves many USB packets.
_GATHER_S, _SMALL_READ_BYTES = 0.006, 2048

_ADVICE = {
    errno.EACCES: "; is this user in the dialout group?",
    errno.EAGAIN: "; another program has the port",
    errno.ENOENT: "; is it plugged in?",
}


class SerialSettings(SourceSettings, frozen=True, kw_only=True):
    port: Path
    baud: Annotated[int, Meta(ge=50, le=20_000_000)] = 115_200
    format: Literal["csv", "frames"] = "csv"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.channels:
            raise SettingError("channels", "is missing; name each value that the device sends, in order")


class SerialSource(ThreadedSource):
    settings_type = SerialSettings

    def __init__(self, name: str, settings: SerialSettings, context: Context) -> None:
        super().__init__(name, settings, context)
        self._settings = settings
        reader = LineReader if settings.format == "csv" else FrameReader
        self._reader = reader(settings.channels, settings.rate_hz, self.tally)

    def _read(self) -> None:
        while not self._stopping.is_set():
            try:
                with serial.Serial(str(self._settings.port), self._settings.baud, exclusive=True) as port:
                    self._listen(port.fileno())
            except Exception as error:  # noqa: BLE001 - drivers raise SerialException, OSError, termios.error...
                code = getattr(error, "errno", None)
                reason = os.strerror(code) + _ADVICE.get(code, "") if code else str(error)
                self._problem = f"{self._settings.port}: {reason}"
                self.tally.throttle.report("lost port" if self._connected else "no port", self._problem)
            self._connected = False
            self._stopping.wait(_RETRY_S)

    def _listen(self, descriptor: int) -> None:
        self._reader.restart(midstream=bool(select.select([descriptor], [], [], _MIDSTREAM_S)[0]))
        self._connected = True
        self.tally.throttle.report("open", f"reading {self._settings.port}", logging.INFO)
        while not self._stopping.is_set():
            if not select.select([descriptor], [], [], 0.25)[0]:
                continue
            data = os.read(descriptor, 1 << 16)
            if not data:
                raise EOFError("the device has gone")
            for block in self._reader.feed(data, time.monotonic()):
                self._deliver(block)
            if len(data) < _SMALL_READ_BYTES:
                time.sleep(_GATHER_S)
