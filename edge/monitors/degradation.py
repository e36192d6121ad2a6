"""`degradation`: when will this indicator reach its limit?

This module decides which readings to believe and when a new life begins. The filters do the rest.
"""

import math
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from edge.errors import EdgeError, SettingError, suggest
from edge.features import FEATURES, Features, Observations
from edge.kernels import wear_history as past
from edge.kernels import wear_prior as law
from edge.modelfile import Model
from edge.monitors.base import Monitor, Result, Snapshot
from edge.monitors.prognosis import AgeClock, PrognosisSettings, prognosis
from edge.monitors.wear_filters import MarginalFilter, SirFilter, WearFilter, WearPrior
from edge.samples import LARGEST_READING, Floats
from edge.settings import Positive, Text

# So many readings in a row start a life, or make a strange one believed. One or two are a glitch.
AGREEING = 3
_READINGS_TO_FORECAST = 4  # without a model
_OUTLIER_SD, _OUTLIER_WEAR = 5.0, 0.02  # an outlier is beyond both
_EARLY_OUTLIER_WEAR = 0.3  # while the noise is hardly known
_RECOVERY_SD = 2.5
_FARTHEST_WEAR = 1e4  # readings are clipped here, so that no sum of squares overflows
_HORIZON_AGES = 30  # a trend says little about times far beyond the span that it was seen over

_QUALITIES = ("bad", "uncertain", "good")
_BAD, _UNCERTAIN, _GOOD = range(3)
# Why readings are being held: what they would mean if more agree.
_START, _NEW_CLOCK, _LEAP, _RENEWAL, _WORSE, _BETTER = range(6)
# Entries of the state. _SPAN is limit minus first level, with the indicator's direction as its sign.
_SPAN, _BORN, _LAST_TIME, _HELD, _REASON, _QUALITY, _FAILED, _SIGN = range(8)


class DegradationSettings(PrognosisSettings, frozen=True, kw_only=True):
    limit: float
    direction: Literal["auto", "rising", "falling"] = "auto"
    growth: Literal["auto", "linear", "geometric", "accelerating"] = "auto"
    indicator: Text | None = None
    noise: Positive | None = None
    likelihood: Literal["marginal", "gaussian", "chi2"] = "marginal"
    backsteps: Annotated[int, Meta(ge=2, le=50)] = 10
    annealing: Annotated[float, Meta(ge=0, le=10)] = 4.0
    particles: Annotated[int, Meta(ge=100, le=20_000)] = 500
    seed: Annotated[int, Meta(ge=0, lt=2**63 - 1)] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.channels) != 1:
            raise SettingError("channels", f"has {len(self.channels)} names; this kind follows exactly one")
        if not abs(self.limit) < LARGEST_READING:
            raise SettingError("limit", f"is {self.limit}; no reading may exceed {LARGEST_READING}")
        names = FEATURES[self.features.kind](self.features, 1).names
        if self.indicator not in (None, *names):
            raise SettingError("indicator", f"is {self.indicator!r}; {suggest(str(self.indicator), names)}")

    def column(self, features: Features) -> int:
        """Which of the channel's features is followed."""
        default = "std" if "std" in features.names else features.names[0]
        return features.names.index(self.indicator or default)

    def fitted_with(self) -> dict[str, Any]:
        return {**super().fitted_with(), "indicator": self.indicator}


class Degradation(Monitor):
    settings_type = DegradationSettings
    topic = "prognosis"
    verdict = "outlook"
    needs_model = False

    def __init__(self, settings: DegradationSettings, features: Features, model: Model | None) -> None:
        self._settings = settings
        self._column = settings.column(features)
        self._clock = AgeClock(settings)
        self.filter: WearFilter
        if settings.likelihood == "marginal":
            self.filter = MarginalFilter(settings.particles)
        else:
            backsteps = settings.backsteps if settings.likelihood == "chi2" else 1
            self.filter = SirFilter(settings.particles, backsteps, settings.annealing)
        self.kernels = self.filter.kernels
        self._held = np.zeros((AGREEING, 2))  # times and readings
        self._now = np.zeros(8)
        self._now[_SIGN] = {"auto": 0, "rising": 1, "falling": -1}[settings.direction]

        self._fleet = np.zeros((0, law.FLEET_COLUMNS))
        self._fleet_life = self._stretch = 0.0
        if model is not None:
            self._fleet = model.array("fleet", None, law.FLEET_COLUMNS)
            self._fleet_life, self._stretch, sign = model.array("summary", 3)
            if self._now[_SIGN] not in (0, sign):
                raise EdgeError(f"the model was trained on an indicator that is not {settings.direction}")
            self._now[_SIGN] = sign

    @property
    def span(self) -> float:
        """From this life's first level to the limit; 0 until it has begun."""
        return float(self._now[_SPAN])

    def step(self, seen: Observations) -> tuple[int, bool]:
        for index, stopped in enumerate(self._settings.stopped(seen).tolist()):
            time = self._clock.age(float(seen.times[index]), stopped)
            reading = float(seen.values[index, self._column])
            if stopped:
                self._now[_QUALITY] = _GOOD
            elif not (abs(time) < LARGEST_READING and abs(reading) < LARGEST_READING):
                self._now[_QUALITY] = _BAD
            elif self._read(time, reading):
                return index + 1, True
        return len(seen), False

    def result(self) -> Result:
        settings, now = self._settings, self._now
        lives = None
        if (
            not now[_FAILED]
            and self.span
            and (len(self._fleet) or self.filter.readings >= _READINGS_TO_FORECAST)
        ):
            age = now[_LAST_TIME] - now[_BORN]
            lives = self.filter.lives(settings.horizon or max(_HORIZON_AGES * age, 5 * self._fleet_life))
        level = settings.limit + (self.filter.level - 1) * self.span if self.span else None
        return {
            **prognosis(settings, _QUALITIES[int(now[_QUALITY])], lives, bool(now[_FAILED])),
            "level": level,
        }

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        if self.span:
            self.filter.assume(self._prior())

    def _read(self, time: float, reading: float) -> bool:
        """Believe a reading or hold it back. True if the outlook may have changed."""
        now = self._now
        if not self.span:
            return self._hold(_START, time, reading)
        age, last_age = time - now[_BORN], now[_LAST_TIME] - now[_BORN]
        if age <= last_age:
            # A counter that was reset starts far back. A reading that is merely late or repeated does not.
            return age < 0.6 * last_age and self._hold(_NEW_CLOCK, time, reading)
        if age > 10 * last_age and self.filter.readings > 2 * AGREEING:
            return self._hold(_LEAP, time, reading)

        wear = self._wear(reading)
        expected, sd = self.filter.expect(age)
        surprise = (wear - expected) / sd
        least = _OUTLIER_WEAR if self.filter.readings > 2 * AGREEING else _EARLY_OUTLIER_WEAR
        if surprise < -_RECOVERY_SD and self._renewed(wear, expected):
            return self._hold(_RENEWAL, time, reading)
        if abs(surprise) > _OUTLIER_SD and abs(wear - expected) > least:
            return self._hold(_WORSE if surprise > 0 else _BETTER, time, reading)
        now[_HELD], now[_LAST_TIME], now[_QUALITY] = 0, time, _GOOD
        refitted = self.filter.learn(age, wear, surprise)
        return self._judge() or refitted or self.filter.readings == _READINGS_TO_FORECAST

    def _renewed(self, wear: float, expected: float) -> bool:
        """Whether a fall in wear undoes most of this life, or a good part of a whole one."""
        recovered = min(expected, self.filter.level + 0.1) - wear
        so_far = self.filter.level - self.filter.history[past.WEAR, 0]
        return bool(recovered > 0.3 or recovered > max(0.15, 0.7 * so_far))

    def _hold(self, reason: int, time: float, reading: float) -> bool:
        now = self._now
        held = int(now[_HELD]) if now[_REASON] == reason else 0
        if held and time == self._held[held - 1, 0]:
            return False
        if held and time < self._held[held - 1, 0]:
            held = 0
        self._held[held] = time, reading
        now[_HELD], now[_REASON] = held + 1, reason
        now[_QUALITY] = _GOOD if reason == _START else _UNCERTAIN
        if held + 1 < AGREEING:
            return False

        if reason in (_START, _NEW_CLOCK, _RENEWAL):
            if self._drop_glitch():
                return False
            self._begin_life()
        for time, reading in self._held.tolist():
            self.filter.remember(time - now[_BORN], self._wear(reading))
        self.filter.refit()
        now[_HELD], now[_LAST_TIME], now[_QUALITY] = 0, time, _GOOD
        self._judge()
        return True

    def _drop_glitch(self) -> bool:
        """With no filter yet to judge them, the held readings can only be judged by each other."""
        middle = np.median(self._held[:, 1])
        distances = np.abs(self._held[:, 1] - middle)
        if distances.max() <= max(10 * np.median(distances), 0.5 * abs(self._settings.limit - middle)):
            return False
        self._held[:-1] = np.delete(self._held, distances.argmax(), axis=0)
        self._now[_HELD] -= 1
        return True

    def _begin_life(self) -> None:
        now, limit = self._now, self._settings.limit
        first = float(np.median(self._held[:, 1]))
        if not now[_SIGN]:
            now[_SIGN] = 1 if first <= limit else -1
        now[_SPAN] = now[_SIGN] * (max(abs(limit - first), 1e-6 * abs(limit)) or 1.0)
        now[_BORN], now[_FAILED] = self._held[0, 0], False
        self.filter.clear(self._settings.seed)
        self.filter.assume(self._prior())

    def _judge(self) -> bool:
        """Failure is latched, so that it does not chatter at the limit. True if it changed."""
        before = self._now[_FAILED]
        self._now[_FAILED] = self.filter.level >= (0.8 if before else 1.0)
        return bool(self._now[_FAILED] != before)

    def _wear(self, reading: float) -> float:
        return min(max(1 + (reading - self._settings.limit) / self.span, -_FARTHEST_WEAR), _FARTHEST_WEAR)

    def _prior(self) -> WearPrior:
        settings = self._settings
        noise = max((settings.noise / self.span) ** 2, past.LEAST_NOISE) if settings.noise else 0.0
        fleet = rescale_fleet(self._fleet, 1 / abs(self.span))
        return WearPrior(settings.growth, 1 - settings.limit / self.span, noise, fleet, self._stretch)

    def _state(self) -> Snapshot:
        return {**self.filter.state(), "now": self._now, "held": self._held, "clock": self._clock.state}


def rescale_fleet(fleet: Floats, factor: float) -> Floats:
    """The same hypotheses with wear multiplied by `factor`. Models keep them in the indicator's unit."""
    scaled = fleet.copy()
    scaled[:, [law.EARLY_RATE, law.LATE_RATE]] *= factor
    scaled[:, [law.WANDER, law.DRIFT, law.NUGGET]] *= math.pow(factor, 2)
    return scaled
