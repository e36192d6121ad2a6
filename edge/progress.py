"""Progress of long work, on stderr. Quick work shows none."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import TypeVar

T = TypeVar("T")

_QUIET_S = 2.0
_TERMINAL_EVERY_S, _LOG_EVERY_S = 0.2, 5.0


def progress(items: Iterable[T], doing: str, size: Callable[[T], int] = lambda _: 1) -> Iterator[T]:
    """One line rewritten on a terminal, and else a line every few seconds."""
    total = f" of {len(items):,}" if isinstance(items, Sized) else ""
    rewriting = sys.stderr.isatty()
    due = time.monotonic() + _QUIET_S
    shown, done = False, 0
    try:
        for item in items:
            if time.monotonic() >= due:
                print(
                    f"{doing}: {done:,}{total}",
                    end="\x1b[K\r" if rewriting else "\n",
                    file=sys.stderr,
                    flush=True,
                )
                due, shown = time.monotonic() + (_TERMINAL_EVERY_S if rewriting else _LOG_EVERY_S), True
            yield item
            done += size(item)
    finally:
        if shown and rewriting:
            print("\x1b[K", end="", file=sys.stderr, flush=True)
