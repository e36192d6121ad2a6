"""What monitors that foretell a failure share: their settings, their clock and their message."""

import math
from abc import abstractmethod
from typing import Annotated, Any

from msgspec import Meta

from edge.errors import SettingError
from edge.features import Observations
from edge.monitors.age import AgeClock
from edge.monitors.base import LEARNING, Monitor, MonitorSettings, Snapshot
from edge.monitors.fan import Course, spread_out
from edge.monitors.fan import Fan as Fan
from edge.monitors.life import CHECKPOINTS, Follower, Life
from edge.monitors.results import Prognosis
from edge.samples import LARGEST_READING, Floats
from edge.settings import Positive, Text

STABLE, DEGRADING, FAILED = "stable", "degrading", "failed"

_LOW, _MEDIAN, _HIGH = 0.05, 0.5, 0.95


class PrognosisSettings(MonitorSettings, frozen=True, kw_only=True):
    time: Text | None = None
    unit: Annotated[str, Meta(min_length=1, max_length=32)] | None = None
    risk: Annotated[float, Meta(gt=0, lt=1)] = 0.05
    horizon: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time in self.channels:
            raise SettingError("time", f"is {self.time!r}, which is also in channels; list it only here")
        if self.time is None and self.unit not in (None, "h"):
            raise SettingError("unit", "names the unit of the `time` channel; without one, life is in hours")

    @property
    def time_channel(self) -> str | None:
        return self.time

    @property
    def life_unit(self) -> str:
        return self.unit or self.time or "h"

    def fitted_with(self) -> dict[str, Any]:
        return {**super().fitted_with(), "time": self.time}


class Prognoser(Monitor, Follower):
    """Gives each observation its age, and leaves it to a `Life` which of them to follow."""

    topic = "prognosis"
    newer = ("pace", "meter", *CHECKPOINTS)

    def __init__(self, settings: PrognosisSettings, width: int) -> None:
        self._prognosis = settings
        self._clock = AgeClock(settings.time is not None)
        self._life = Life(self, width, settings.time or "the time", self.derived)
        self._stopped = False

    @property
    def ignoring(self) -> str:
        return self._life.ignoring

    @property
    def undecided(self) -> bool:
        return self._life.undecided

    @property
    def lives(self) -> int:
        """Begun since the start, less those taken back."""
        return self._life.begun

    @property
    def stopped(self) -> bool:
        return self._stopped

    def rested(self, seconds: float) -> None:
        self._clock.rest_s += seconds

    @property
    def readings(self) -> int:
        """Believed in this life."""
        return self._life.readings

    @property
    def now(self) -> float:
        """The `time` channel, or the running hours, at the latest observation."""
        return self._life.now

    @property
    def age(self) -> float:
        return self._life.age

    def step(self, seen: Observations) -> tuple[int, bool]:
        life = self._life
        for index, stopped in enumerate(self._prognosis.each_stopped(seen)):
            time = self._clock.age(seen.times.item(index), stopped)
            self._stopped = stopped
            if stopped:
                life.pass_over(time)
                continue
            reading, whole = self._reading(seen, index)
            if reading is None or not abs(time) < LARGEST_READING:
                life.pass_over(time, missing=True)
            elif seen.halted and life.stands_at(time):  # nothing wears at rest, whatever it reads
                life.pass_over(time)
            elif life.read(time, reading, whole):
                return index + 1, True
        return len(seen), False

    def result(self) -> Prognosis:
        settings = self._prognosis
        shares = [_MEDIAN, _LOW, _HIGH, settings.risk]
        if self._life.failed:
            outlook, lives = FAILED, [0.0] * len(shares)
        elif not self.readings or (found := self.remaining(shares, settings.horizon)) is None:
            outlook, lives = LEARNING, [math.inf] * len(shares)
        else:
            outlook, lives = DEGRADING if found[0] < math.inf and self._shows_wear() else STABLE, found
        rul, low, high, jitp = (life if life < math.inf else None for life in lives)
        return Prognosis(
            outlook=outlook,
            quality=self._life.quality,
            rul=rul,
            rul_lo=low,
            rul_hi=high,
            jitp=jitp,
            unit=settings.life_unit,
        )

    def fan(self) -> Fan | None:
        """None while it is learning. Asking changes no later result."""
        shares, horizon = [_LOW, _MEDIAN, _HIGH], self._prognosis.horizon
        if self._life.failed:
            return spread_out(self._course(), self.age, [0.0] * len(shares), horizon)
        if not self.readings or (lives := self.remaining(shares, horizon)) is None:
            return None
        if horizon and lives[-1] == math.inf:  # a path that ends past the horizon still rises before it
            further = self.remaining(shares, None) or lives
            lives = [
                near if near < math.inf else max(far, horizon)
                for near, far in zip(lives, further, strict=True)
            ]
        return spread_out(self._course(), self.age, lives, horizon)

    def resume(self, snapshot: Snapshot) -> None:
        super().resume(snapshot)
        self._clock.expect_restart()

    @abstractmethod
    def _reading(self, seen: Observations, index: int) -> tuple[Any, bool]:
        """What is followed (None if that is missing), and whether all of its inputs were there."""

    @abstractmethod
    def remaining(self, shares: list[float], horizon: float | None) -> list[float] | None:
        """These quantiles of the remaining life, with infinity past the horizon. None while learning."""

    def _shows_wear(self) -> bool:
        """False while a forecast rests on age alone, which is no reason for an alarm."""
        return True

    @abstractmethod
    def _course(self) -> Course: ...

    def _state(self) -> Snapshot:
        return {**self._life.state(), **self.life_arrays(), "clock": self._clock.state}


def within(lives: Floats, horizon: float | None) -> list[float]:
    """With infinity for those past the horizon."""
    return [life if life <= (horizon or math.inf) else math.inf for life in lives.tolist()]
