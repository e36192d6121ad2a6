"""What monitors that foretell a failure share: their settings, their clock and their message."""

import enum
import math
from abc import abstractmethod
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from edge.errors import SettingError
from edge.features import Observations
from edge.monitors.base import LEARNING, Monitor, MonitorSettings, Snapshot, scalars
from edge.monitors.results import Prognosis, Quality
from edge.samples import LARGEST_READING, Floats
from edge.settings import Positive, Text

STABLE, DEGRADING, FAILED = "stable", "degrading", "failed"

# So many readings in a row start a life, or make a strange one believed. One or two are a glitch.
AGREEING = 3

_QUALITIES: tuple[Quality, ...] = ("bad", "uncertain", "good")
_BAD, _UNCERTAIN, _GOOD = range(3)
_BORN, _LAST_TIME, _HELD, _DOUBT, _QUALITY, _FAILED, _READINGS, _NOW = range(8)


class Doubt(enum.Enum):
    """Why a reading is held back: what it will mean if more agree."""

    START = 0
    NEW_CLOCK = 1
    LEAP = 2
    RENEWAL = 3
    WORSE = 4
    BETTER = 5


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


class AgeClock:
    """The machine's age at each observation: the `time` channel, or else its running hours."""

    def __init__(self, settings: PrognosisSettings) -> None:
        self._settings = settings
        # The clock at the last two readings, the clock at age 0, and the last reading from before both.
        self.state = np.full(4, math.nan)
        self.rest_s = 0.0  # for which the machine is known to have stood since the last reading

    def expect_restart(self) -> None:
        self.state[3] = -math.inf

    def age(self, time: float, stopped: bool) -> float:
        if self._settings.time is not None or math.isnan(time):
            return time
        earlier, last, zero, stray = self.state.tolist()
        if math.isnan(zero):
            earlier = last = zero = time
        if stray == -math.inf and time <= last:  # the source's clock began again with the process
            zero -= last - time + (last - earlier)
            earlier = last = time
        elif time < earlier:
            if not time > stray:  # one stray time is passed over
                self.state[3] = time
                return (last - zero) / 3600
            # A second means that the clock was set back. The hours go on, by one usual step.
            zero -= last - stray + (last - earlier)
            earlier = last = stray
        elif time < last:  # the last time was the stray one
            last = earlier
        zero += time - last if stopped else min(self.rest_s, time - last)
        self.rest_s = 0.0
        self.state[:] = last, time, zero, math.nan
        return (time - zero) / 3600


class Prognoser(Monitor):
    """Decides which readings to believe, and when a new life begins.

    A reading that is strange in its time or its value is held back until AGREEING in a row say the same.
    """

    topic = "prognosis"
    verdict = "outlook"

    def __init__(self, settings: PrognosisSettings, width: int) -> None:
        self._prognosis = settings
        self._clock = AgeClock(settings)
        self._held = np.zeros((AGREEING, 1 + width))  # times, and readings of `width` numbers
        self._life_array, self._life = scalars(8)
        self._stopped = False

    @property
    def stopped(self) -> bool:
        return self._stopped

    def rested(self, seconds: float) -> None:
        self._clock.rest_s += seconds

    @property
    def readings(self) -> int:
        """Believed in this life."""
        return int(self._life[_READINGS])

    @property
    def now(self) -> float:
        """The `time` channel, or the running hours, at the latest observation."""
        return float(self._life[_NOW])

    @property
    def age(self) -> float:
        return float(self._life[_LAST_TIME] - self._life[_BORN])

    def step(self, seen: Observations) -> tuple[int, bool]:
        for index, stopped in enumerate(self._prognosis.each_stopped(seen)):
            time = self._life[_NOW] = self._clock.age(seen.times.item(index), stopped)
            self._stopped = stopped
            if stopped:
                self._life[_QUALITY] = _GOOD
                continue
            reading, whole = self._reading(seen, index)
            if reading is None or not abs(time) < LARGEST_READING:
                self._life[_QUALITY] = _BAD
                continue
            urgent = self._read(time, reading)
            if not whole:
                self._life[_QUALITY] = _UNCERTAIN
            if urgent:
                return index + 1, True
        return len(seen), False

    def result(self) -> Prognosis:
        settings = self._prognosis
        shares = [0.5, 0.05, 0.95, settings.risk]
        if self._life[_FAILED]:
            outlook, lives = FAILED, [0.0] * len(shares)
        elif not self.readings or (found := self._lives(shares)) is None:
            outlook, lives = LEARNING, [math.inf] * len(shares)
        else:
            outlook, lives = DEGRADING if found[0] < math.inf else STABLE, found
        rul, low, high, jitp = (life if life < math.inf else None for life in lives)
        quality = _QUALITIES[int(self._life[_QUALITY])]
        return Prognosis(
            outlook=outlook,
            quality=quality,
            rul=rul,
            rul_lo=low,
            rul_hi=high,
            jitp=jitp,
            unit=settings.life_unit,
        )

    def resume(self, snapshot: Snapshot) -> None:
        super().resume(snapshot)
        self._clock.expect_restart()

    @abstractmethod
    def _reading(self, seen: Observations, index: int) -> tuple[Any, bool]:
        """What is followed (None if that is missing), and whether all of its inputs were there."""

    @abstractmethod
    def _take(self, age: float, reading: Any) -> Doubt | bool:
        """Believe a reading and say whether the outlook may have changed, or else say why not."""

    @abstractmethod
    def _glitch(self, readings: Floats) -> int | None:
        """Which of the first readings of a life is wild, judging by the others alone."""

    @abstractmethod
    def _begin_life(self, time: float, readings: Floats, renewal: bool) -> float:
        """Forget the last life. Returns the time at which the age was 0."""

    @abstractmethod
    def _take_held(self, ages: Floats, readings: Floats) -> None: ...

    @abstractmethod
    def _wear(self) -> float:
        """0 when new, and 1 or more when failed."""

    @abstractmethod
    def _lives(self, shares: list[float]) -> list[float] | None:
        """These quantiles of the remaining life, with infinity past the horizon. None while learning."""

    def _read(self, time: float, reading: Any) -> bool:
        life = self._life
        if not life[_READINGS]:
            return self._hold(Doubt.START, time, reading)
        age, last_age = time - life[_BORN], life[_LAST_TIME] - life[_BORN]
        if age <= last_age:
            # A counter that was reset starts far back. A reading that is merely late or repeated does not.
            return age < 0.6 * last_age and self._hold(Doubt.NEW_CLOCK, time, reading)
        if age > 10 * last_age and life[_READINGS] > 2 * AGREEING:
            return self._hold(Doubt.LEAP, time, reading)
        outcome = self._take(age, reading)
        if type(outcome) is Doubt:
            return self._hold(outcome, time, reading)
        return self._believed(time, 1) or bool(outcome)

    def _hold(self, doubt: Doubt, time: float, reading: Any) -> bool:
        life = self._life
        held = int(life[_HELD]) if life[_DOUBT] == doubt.value else 0
        if held and time == self._held[held - 1, 0]:
            return False
        if held and time < self._held[held - 1, 0]:
            held = 0
        self._held[held, 0], self._held[held, 1:] = time, reading
        life[_HELD], life[_DOUBT] = held + 1, doubt.value
        life[_QUALITY] = _GOOD if doubt is Doubt.START else _UNCERTAIN
        if held + 1 < AGREEING:
            return False

        times, readings = self._held[:, 0], self._held[:, 1:]
        if doubt in (Doubt.START, Doubt.NEW_CLOCK, Doubt.RENEWAL):
            if (glitch := self._glitch(readings)) is not None:
                self._held[:-1] = np.delete(self._held, glitch, axis=0)
                life[_HELD] -= 1
                return False
            life[_BORN] = self._begin_life(float(times[0]), readings, doubt is Doubt.RENEWAL)
            life[_READINGS] = life[_FAILED] = 0
        self._take_held(times - life[_BORN], readings)
        self._believed(time, AGREEING)
        return True

    def _believed(self, time: float, readings: int) -> bool:
        """Failure is latched, so that it does not chatter at the limit. True if it changed."""
        life = self._life
        life[_HELD], life[_LAST_TIME], life[_QUALITY] = 0, time, _GOOD
        life[_READINGS] += readings
        before = life[_FAILED]
        life[_FAILED] = self._wear() >= (0.8 if before else 1.0)
        return bool(life[_FAILED] != before)

    def _state(self) -> Snapshot:
        return {"life": self._life_array, "held": self._held, "clock": self._clock.state}


def wildest(values: Floats, least: float) -> int | None:
    """Of a few values, one that is beyond `least` from their median and ten times further than the rest."""
    distances = np.abs(values - sorted(values)[len(values) // 2])
    return int(distances.argmax()) if distances.max() > max(10 * sorted(distances)[-2], least) else None


def is_renewal(recovered: float, so_far: float) -> bool:
    """Whether a fall in wear undoes a good part of a whole life, or most of this one."""
    return bool(recovered > 0.3 or recovered > max(0.15, 0.7 * so_far))
