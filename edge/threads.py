"""Threads that do not die in silence."""

import logging
import threading
import time
from collections.abc import Callable

from edge.logs import Throttle

log = logging.getLogger(__name__)

_REVIVE_AFTER_S = 1.0
_SHOWN_S = 86_400.0

_throttle = Throttle(log, "thread")
_failures: dict[str, tuple[float, str]] = {}  # the last of each thread, by name


def supervised(name: str, work: Callable[[], None], ended: Callable[[], bool]) -> threading.Thread:
    """If `work` raises, that is a problem for a day, and it is called again until its job has `ended`."""

    def run() -> None:
        while True:
            try:
                return work()
            except Exception as error:  # noqa: BLE001 - whatever it was, the job still needs doing
                _failures[name] = (
                    time.monotonic(),
                    f"the {name} thread failed, and was started again: {error!r}",
                )
                _throttle.report(name, f"{name} failed", logging.ERROR, trace=True)
            if ended():
                return None
            time.sleep(_REVIVE_AFTER_S)

    return threading.Thread(target=run, name=name, daemon=True)


def thread_problems() -> list[str]:
    return [text for when, text in list(_failures.values()) if time.monotonic() - when < _SHOWN_S]
