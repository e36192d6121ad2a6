"""Whether the wall clock can be believed. A Pi has no battery for it: it starts in the past, then jumps."""

import ctypes
import logging
import time

log = logging.getLogger(__name__)

_STEP_S = 2.0
_TIME_ERROR = 5  # adjtimex's answer while the clock is not synchronised


class WallClock:
    def __init__(self) -> None:
        self.steps = 0
        self._offset_s = time.time() - time.monotonic()
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    def watch(self) -> None:
        before, self._offset_s = self._offset_s, time.time() - time.monotonic()
        if abs(self._offset_s - before) > _STEP_S:
            self.steps += 1
            log.warning(
                "the clock was stepped by %+.0f s; only the messages' ts is affected", self._offset_s - before
            )

    @property
    def synchronised(self) -> bool | None:
        """None if the kernel will not say."""
        # A zeroed struct timex only reads. It has 208 bytes on 64-bit Linux.
        answer = self._adjtimex(ctypes.create_string_buffer(512)) if self._adjtimex else -1
        return None if answer < 0 else answer != _TIME_ERROR
