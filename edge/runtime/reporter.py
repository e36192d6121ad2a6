"""One monitor in the daemon: when its results are published, and what its data's quality is."""

import logging
import math
import sys
import time
from collections.abc import Callable
from typing import Self

from edge.cadence import Cadence
from edge.engine.pipeline import Pipeline
from edge.logs import Throttle
from edge.mqtt.messages import Fields as Result
from edge.samples import Block

log = logging.getLogger(__name__)

# Unless the config says, data is stale after this many of its usual intervals, and no sooner than this.
_STALE_INTERVALS, _STALE_S = 3, 5.0
_BROKEN_WINDOWS = 5  # windows' worth of samples without one whole window


class Reporter:
    """`now` is monotonic time throughout. `publish` takes a result, its UTC time, and if it is news."""

    def __init__(
        self,
        name: str,
        pipeline: Pipeline,
        publish: Callable[[Result, float, bool], None],
        every_s: float,
        stale_after_s: float | None,
        now: float,
    ) -> None:
        self.errors = 0
        self.problem = ""
        self.unsaved = self.ever_fed = False
        self.pipeline = pipeline
        self._publish = publish
        self.every_s = every_s
        self._stale_after_s = stale_after_s
        self._throttle = Throttle(log, f"monitor {name}")
        self._arrivals = Cadence()
        self._started = now
        self._last: Result = {}
        self._published = -math.inf
        self._unpublished_utc_s: float | None = None  # the time of a result that is waiting its turn
        self._unused_rows = 0
        self._overruled = False  # the last message's quality was ours, not the monitor's

    def feed(self, block: Block, now: float, halted: bool = False) -> None:
        if not self.pipeline.front.reads(block):
            return
        self._arrivals.note(now)
        self.unsaved = self.ever_fed = True
        self._unused_rows += len(block)
        verdict = "state" if self.pipeline.monitor.topic == "health" else "outlook"
        try:
            for row, urgent in self.pipeline.feed(block, self.every_s == 0, halted):
                self._unused_rows, self.problem = len(block) - row - 1, ""
                self._unpublished_utc_s = block.epoch_s + float(block.times_s[row])
                if self._overruled or now - self._published >= self.every_s:
                    self.flush(now)
                elif urgent and (result := self.pipeline.result().fields())[verdict] != self._last.get(
                    verdict
                ):
                    self._send(result, self._unpublished_utc_s, now)
        except Exception:  # noqa: BLE001 - one monitor's bug must not stop the others
            self._failed(now)
        if self._unused_rows > _BROKEN_WINDOWS * self.pipeline.front.features.window:
            self.problem = self.problem or "the data has too many gaps to fill a window"
            self._throttle.report("gaps", self.problem)
            self._overrule("bad", now)

    def tick(self, now: float) -> float:
        """Publish whatever has come due. Returns when to call again at the latest."""
        try:
            if now - self._published >= self.every_s:
                self.flush(now)
        except Exception:  # noqa: BLE001
            self._failed(now)
        patience = self._stale_after_s or max(_STALE_S, _STALE_INTERVALS * self._arrivals.usual)
        stale_at = (self._started if self._arrivals.last is None else self._arrivals.last) + patience
        if now >= stale_at:
            self.say_stale(now)
            return math.inf
        return stale_at if self._unpublished_utc_s is None else min(stale_at, self._published + self.every_s)

    def flush(self, now: float) -> None:
        if self._unpublished_utc_s is not None:
            self._send(self.pipeline.result().fields(), self._unpublished_utc_s, now)

    def commanded(self, now: float, announce: bool) -> None:
        """The monitor has changed without new data."""
        self.unsaved = self.ever_fed = True
        if announce:
            self._send(self.pipeline.result().fields(), time.time(), now)

    def succeed(self, before: Self) -> None:
        """Carry on from this monitor's reporter under the last config."""
        self.errors, self._arrivals, self.ever_fed = before.errors, before._arrivals, before.ever_fed
        self.unsaved = self.ever_fed

    def say_stale(self, now: float) -> None:
        self._overrule("stale", now)

    def _send(self, result: Result, utc_s: float, now: float) -> None:
        verdict = "state" if self.pipeline.monitor.topic == "health" else "outlook"
        if change := result[verdict] != self._last.get(verdict):
            self._throttle.report("verdict", f"{verdict} is {result[verdict]!r}", logging.INFO)
        self._publish(result, utc_s, change)
        self._last, self._published, self._unpublished_utc_s, self._overruled = result, now, None, False

    def _overrule(self, quality: str, now: float) -> None:
        """Repeat the last word on the machine, with a worse word on the data."""
        if self._last.get("quality") == quality:
            return
        fresh = self._unpublished_utc_s is not None or not self._last
        result = self.pipeline.result().fields() if fresh else self._last
        self._send({**result, "quality": quality}, time.time(), now)
        self._overruled = True

    def _failed(self, now: float) -> None:
        self.errors += 1
        self.problem = f"it failed on its input: {sys.exception()!r}"[:200]
        self._throttle.report("error", "failed on its input", logging.ERROR, trace=True)
        self._unpublished_utc_s = None
        if self._last:
            self._overrule("bad", now)
