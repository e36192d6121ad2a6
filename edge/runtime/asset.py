"""One machine: whether it is running, and the one verdict that sums up its monitors."""

import math
from collections.abc import Callable

from edge.monitors.base import LEARNING
from edge.monitors.prognosis import Prognoser
from edge.monitors.results import QUALITIES
from edge.mqtt.messages import Fields
from edge.runtime.watch import Watch
from edge.samples import Block
from edge.settings import SECONDS
from edge.verdicts import VERDICTS, life_text


class Asset:
    """`now` is monotonic time. A summary that only has new figures waits until `every_s` after the last."""

    def __init__(self, publish: Callable[[Fields], None], every_s: float) -> None:
        self.watches: list[Watch] = []
        self.scheduled = math.inf  # when `tick` will next be called
        self._publish, self._every_s = publish, every_s
        self._stopped = False
        self._rest_s = self._checked = 0.0
        self._summary: Fields = {}
        self._summed = -math.inf

    def add(self, watch: Watch) -> None:
        """Those that can tell a stop go first, so that the others know of it in the same block."""
        self.watches.insert(0 if watch.tells_stops else len(self.watches), watch)

    def feed(self, source: str, block: Block, now: float) -> None:
        for watch in self.watches:
            if watch.source == source:
                watch.feed(block, now, self._stopped, self._rest_s + self._stopped * (now - self._checked))
                if watch.tells_stops:
                    self._check_for_stop(now)

    def tick(self, now: float) -> float:
        """Publish whatever has come due. Returns when to call again at the latest."""
        due = min(watch.tick(now, self._stopped) for watch in self.watches)
        self._check_for_stop(now)
        urgent = bool(self._summary) and self._summary["stopped"] != self._stopped
        if not (urgent or any(watch.fresh for watch in self.watches)):
            return due
        urgent |= any(watch.urgent for watch in self.watches)
        if not urgent and now - self._summed < self._every_s:
            return min(due, self._summed + self._every_s)
        self.sum_up(now)
        return due

    def sum_up(self, now: float) -> None:
        for watch in self.watches:
            watch.fresh = watch.urgent = False
        self._summed = now
        if (summary := self.summary()) != self._summary:
            self._summary = summary
            self._publish(summary)

    def summary(self) -> Fields:
        heard = [watch for watch in self.watches if watch.result]
        worst = max(self.watches, key=lambda watch: watch.alarm.held.level).alarm.held
        quality = max((watch.result["quality"] for watch in heard), key=QUALITIES.index, default="stale")
        life = _shortest_life(heard)
        blind = [watch for watch in heard if not watch.has_data]
        if worst.level:
            why = worst.why + (
                "; the machine is stopped" if self._stopped else "; some data is missing" * bool(blind)
            )
        else:
            why = self._reassurance(heard, blind, life)
        return {
            "verdict": VERDICTS[worst.level],
            "why": f"{why}.",
            "quality": quality,
            **{key: life.get(key) for key in ("rul", "rul_lo", "rul_hi", "unit")},
            "stopped": self._stopped,
            "alarms": sorted(watch.name for watch in self.watches if watch.alarm.held.level),
        }

    def _reassurance(self, heard: list[Watch], blind: list[Watch], life: Fields) -> str:
        if self._stopped:
            return "The machine is stopped"
        if blind:
            has = "no fresh data" if blind[0].result["quality"] == "stale" else "no usable data"
            return f"Monitor {blind[0].name} has {has}, so the machine's condition is not known"
        for watch in heard:
            if watch.alarm.wanted is not None:
                return f"Monitor {watch.name} has seen a change, and is waiting to see if it lasts"
        for watch in heard:
            if LEARNING in (watch.result.get("state"), watch.result.get("outlook")):
                share = f" ({int(100 * watch.result['progress'])}%)" if "progress" in watch.result else ""
                return f"Monitor {watch.name} is still learning{share}"
        left = f", with about {life_text(life['rul'], life['unit'])} left" if life else ""
        return f"Nothing needs attention{left}"

    def _check_for_stop(self, now: float) -> None:
        """It stands if every monitor that can tell, and has data, says so."""
        self._rest_s += self._stopped * (now - self._checked)
        said = [w.pipeline.monitor.stopped for w in self.watches if w.tells_stops and w.has_data and w.result]
        self._stopped, self._checked = bool(said) and all(said), now


def _shortest_life(watches: list[Watch]) -> Fields:
    """Lives in units that cannot be compared, such as cycles and hours, go by the share that is left."""
    watches = [watch for watch in watches if watch.result.get("rul") is not None]
    units = {watch.result["unit"] for watch in watches}

    def length(watch: Watch) -> float:
        rul, monitor = float(watch.result["rul"]), watch.pipeline.monitor
        assert isinstance(monitor, Prognoser)
        if len(units) == 1 or units <= SECONDS.keys():
            return rul * SECONDS.get(watch.result["unit"], 1)
        return rul and rul / (rul + max(monitor.age, 0))

    return min(watches, key=length).result if watches else {}
