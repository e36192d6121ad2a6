"""Progress of long work, on stderr. Quick work shows none."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

from edge.ticker import ticking

T = TypeVar("T")

_QUIET_S = 2.0
_TERMINAL_EVERY_S, _LOG_EVERY_S = 0.2, 5.0

_counting = threading.Event()  # a count says more than a stage's time, so it has the line


class _Line:
    """One line rewritten on a terminal, and else a line every few seconds."""

    def __init__(self) -> None:
        self._rewriting = sys.stderr.isatty()
        self._shown = False
        self.every_s = _TERMINAL_EVERY_S if self._rewriting else _LOG_EVERY_S

    def show(self, text: str) -> None:
        print(text, end="\x1b[K\r" if self._rewriting else "\n", file=sys.stderr, flush=True)
        self._shown = True

    def clear(self) -> None:
        if self._shown and self._rewriting:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def progress(items: Iterable[T], doing: str, size: Callable[[T], int] = lambda _: 1) -> Iterator[T]:
    total = f" of {len(items):,}" if isinstance(items, Sized) else ""
    line, due, done = _Line(), time.monotonic() + _QUIET_S, 0
    _counting.set()
    try:
        for item in items:
            if time.monotonic() >= due:
                line.show(f"{doing}: {done:,}{total}")
                due = time.monotonic() + line.every_s
            yield item
            done += size(item)
    finally:
        _counting.clear()
        line.clear()


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """For work with nothing to count: the time that it has taken so far."""
    line, began = _Line(), time.monotonic()

    def tick() -> None:
        if not _counting.is_set():
            line.show(f"{doing}: {time.monotonic() - began:.0f} s")

    try:
        with ticking("progress", tick, _QUIET_S, max(line.every_s, 1.0)):
            yield
    finally:
        line.clear()
