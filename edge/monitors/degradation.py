"""`degradation`: when will this indicator reach its limit?"""

import math
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from edge.errors import EdgeError, SettingError, suggest
from edge.features import Features, Observations
from edge.kernels import wear_history as past
from edge.kernels import wear_prior as law
from edge.kernels.wear_outline import outline_add
from edge.modelfile import Model
from edge.monitors.base import Evidence, Snapshot, scalars
from edge.monitors.fan import Course
from edge.monitors.life import (
    AGREEING,
    CHECKPOINTS,
    CLEAR_WEAR,
    LEAST_CHANGE,
    Doubt,
    Wear,
    is_renewal,
    wildest,
)
from edge.monitors.onset import USUAL_TILT, OnsetLaw, Outline
from edge.monitors.prognosis import Prognoser, PrognosisSettings, within
from edge.monitors.results import Prognosis
from edge.monitors.wear_filters import MarginalFilter, SirFilter, WearFilter, WearPrior
from edge.samples import LARGEST_READING, Floats
from edge.settings import Positive, Seed, Text

_YOUNG_READINGS = 30  # fewer may make the noise look far smaller than it is
_READINGS_TO_FORECAST = 4  # without a model
_OUTLIER_SD = 5.0
_MOST_UNSEEN_WEAR = 0.1  # that a renewal is credited with undoing, beyond the last level
_BETTER_THAN_NEW = -0.05  # a reading of exactly 0 below this wear is a sensor that has dropped out
_RECOVERY_SD = 2.5
_EARLY_WEAR, _FAR_FROM_FAILURE = 0.25, 0.5
_LEAST_AGES_LEFT = 0.5  # while nothing has changed
_FARTHEST_WEAR = 1e4  # readings are clipped here, so that no sum of squares overflows
_LEAST_FLEET_WEIGHT = 0.005  # of a life unlike any earlier one, against a typical life
_USUAL_ONSET = OnsetLaw(tilt=1.3 * USUAL_TILT)  # steeper than training begins with: a limit is a sure end
_UNTRAINED_ONSET = 0.1  # as a share of the way to the limit
_ONSET_SHARES = (np.arange(200) + 0.5) / 200
_SEEDS = 64  # readings that stand in for a life saved without its outline
_HORIZON_AGES = 30  # a trend says little about times far beyond the span that it was seen over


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
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.channels) != 1:
            raise SettingError("channels", f"has {len(self.channels)} names; this kind follows exactly one")
        if not abs(self.limit) < LARGEST_READING:
            raise SettingError("limit", f"is {self.limit}; no reading may exceed {LARGEST_READING}")
        names = self.make_features().names
        if self.indicator not in (None, *names):
            raise SettingError("indicator", f"is {self.indicator!r}; {suggest(str(self.indicator), names)}")

    @property
    def may_be_uneven(self) -> bool:
        """The paper's filters stay as published, and a law of growth that the user names is taken at its word."""
        return self.likelihood == "marginal" and self.growth == "auto"

    def column(self, features: Features) -> int:
        """Which of the channel's features is followed."""
        default = "std" if "std" in features.names else features.names[0]
        return features.names.index(self.indicator or default)

    def state_depends_on(self) -> dict[str, Any]:
        keys = ("limit", "direction", "growth", "noise", "likelihood", "backsteps", "particles")
        return super().state_depends_on() | {key: getattr(self, key) for key in keys}

    def fault_depends_on(self) -> dict[str, Any]:
        own = {"limit": self.limit, "direction": self.direction, "indicator": self.indicator}
        return super().fault_depends_on() | own

    def fitted_with(self) -> dict[str, Any]:
        return {**super().fitted_with(), "indicator": self.indicator}


class Degradation(Prognoser):
    settings_type = DegradationSettings
    needs_model = False
    derived = ("hypotheses", "belief", "cloud")

    def __init__(self, settings: DegradationSettings, features: Features, model: Model | None) -> None:
        super().__init__(settings, 1)
        self._settings = settings
        self._column = settings.column(features)
        self.filter: WearFilter
        if settings.likelihood == "marginal":
            self.filter = MarginalFilter(settings.particles)
        else:
            backsteps = settings.backsteps if settings.likelihood == "chi2" else 1
            self.filter = SirFilter(settings.particles, backsteps, settings.annealing)
        self.kernels = (*self.filter.kernels, outline_add)
        self._outline = Outline()  # drawn only if the wear may be uneven
        self._may_be_uneven = settings.may_be_uneven
        self._onset = OnsetLaw.load(model) if self._may_be_uneven else None
        # From this life's first level to the limit, and the indicator's direction. Each is 0 until known.
        self._scale = np.array([0.0, {"auto": 0, "rising": 1, "falling": -1}[settings.direction]])

        self._latest_array, self._latest = scalars(1)

        self._fleet = np.zeros((0, law.FLEET_COLUMNS))
        self._fleet_life = self._stretch = 0.0
        if model is not None:
            self._fleet = model.array("fleet", None, law.FLEET_COLUMNS)
            self._fleet_life, self._stretch, sign = model.array("summary", 3)
            if self._scale[1] not in (0, sign):
                raise EdgeError(f"the model was trained on an indicator that is not {settings.direction}")
            self._scale[1] = sign

    @property
    def span(self) -> float:
        return self._scale.item(0)

    @property
    def past_limit(self) -> bool:
        """Whether the latest reading itself is, believed or not."""
        return bool(self.span) and self._as_wear(float(self._latest[0])) >= 1

    @property
    def _level(self) -> float:
        """The filter's, unless it has taken a step for the start of a runaway and left the readings behind."""
        level = self.filter.level
        if not self._may_be_uneven or not self.span:
            return level
        one, other = self._as_wear(self._scale.item(1) * self._outline.level), self.filter.last_wear
        slack = _OUTLIER_SD * self.filter.noise_sd + LEAST_CHANGE
        return level if min(one, other) - slack <= level <= max(one, other) + slack else one

    def result(self) -> Prognosis:
        level = self._settings.limit + (self._level - 1) * self.span if self.span else None
        return msgspec.structs.replace(super().result(), level=level)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot if "outline" in snapshot else self._with_outline(snapshot))
        if self.span:
            self.filter.assume(self._prior())
            if not any(name in snapshot for name in self.derived):
                self.filter.refit()

    def _with_outline(self, snapshot: Snapshot) -> Snapshot:
        """The state of an earlier release, with an outline drawn from its history."""
        outline, history, track = Outline(), snapshot["history"], snapshot["track"]
        if (bins := int(track[past.USED])) and history.shape == self.filter.history.shape:
            span, sign = snapshot["scale"].tolist()
            ages = np.linspace(0, track[past.LAST_AGE], min(int(track[past.READINGS]), _SEEDS))
            wears = np.interp(ages, history[past.AGE, :bins], history[past.WEAR, :bins])
            for age, wear in zip(ages.tolist(), wears.tolist(), strict=True):
                reading = self._settings.limit + (wear - 1) * span
                outline.add(age, sign * reading, span * math.sqrt(track[past.NOISE_NOW]))
        # A checkpoint holds a life's arrays end to end, and the outline comes last.
        longer = {name: np.append(snapshot[name], outline.state) for name in CHECKPOINTS if name in snapshot}
        return {**snapshot, **longer, "outline": outline.state}

    def evidence(self) -> Evidence | None:
        if not self.span:
            return None
        channels, limit = self._settings.channels, np.array([self._settings.limit])
        return Evidence(channels, channels, self._latest_array.copy(), limit, None, "limit")

    def is_past_upper_limit(self, seen: Observations) -> bool:
        return bool(self._scale[1] > 0 and seen.values[-1, self._column] >= self._settings.limit)

    def rebuild(self) -> None:
        self.filter.assume(self._prior())
        self.filter.refit()

    def severity(self, reading: Any) -> float:
        return self._scale.item(1) * np.asarray(reading).item()

    def standing(self) -> Wear:
        span = abs(self.span)
        new = self.severity(self._settings.limit) - span
        start = self.filter.history.item(past.WEAR, 0)
        level = new + self._level * span
        return Wear(new + start * span, level, span, span * self.filter.noise_sd, self._as_new())

    @property
    def _limit(self) -> float:
        """As a severity."""
        return self._scale.item(1) * self._settings.limit

    def _as_new(self) -> float:
        if not self._may_be_uneven:
            return math.inf
        base, span = (self._onset or _USUAL_ONSET).scale(self._outline, self._limit)
        return self._outline.as_new(base, span, uneven=bool(self._onset))

    def _shows_wear(self) -> bool:
        return not self._onset or self._outline.is_past_onset(*self._onset.scale(self._outline, self._limit))

    def has_worn(self, first: Floats, reading: Any) -> bool:
        way = self._settings.limit - first.item()
        return bool((reading - first.item()) * way > CLEAR_WEAR * way**2)

    def _reading(self, seen: Observations, index: int) -> tuple[float | None, bool]:
        reading = self._latest[0] = seen.values.item(index, self._column)
        return (reading if abs(reading) < LARGEST_READING else None), True

    def take(self, age: float, reading: Any) -> Doubt | bool:
        reading = reading if type(reading) is float else reading.item()
        wear = self._as_wear(reading)
        if wear < _BETTER_THAN_NEW and reading == 0 and self.filter.level - wear > CLEAR_WEAR:
            return Doubt.DROPOUT
        expected, sd = self.filter.expect(age)
        surprise = (wear - expected) / sd
        fallen, young = surprise < -_RECOVERY_SD, self._life.readings <= 2 * AGREEING
        if (fallen or young) and self._is_renewed(reading, expected, fallen):
            return Doubt.RENEWAL
        if abs(surprise) > _OUTLIER_SD:
            least = CLEAR_WEAR if young else LEAST_CHANGE
            if abs(wear - expected) > least:
                return Doubt.WORSE if surprise > 0 else Doubt.BETTER
        self._sketch(age, reading, wear - expected)
        return self.filter.learn(age, wear, surprise) or self.filter.readings == _READINGS_TO_FORECAST

    def _is_renewed(self, reading: float, expected: float, fallen: bool) -> bool:
        """A young life's reading need not have `fallen`: a few say too little of the noise for any to surprise."""
        level, severity = self.filter.level, self.severity(reading)
        worn = level - self.filter.history.item(past.WEAR, 0)
        return (
            (fallen or (worn > CLEAR_WEAR and self.standing().is_as_new_at(severity)))
            and is_renewal(min(expected, level + _MOST_UNSEEN_WEAR) - self._as_wear(reading), worn)
            and severity <= self._as_new()
        )

    def _sketch(self, age: float, reading: float, miss: float) -> None:
        """`miss` is on the scale of wear."""
        if self._may_be_uneven:
            miss = miss if abs(miss) < 1 else 1.0
            self._outline.add(age, self._scale.item(1) * reading, miss * self._scale.item(0))

    def glitch(self, readings: Floats) -> int | None:
        return wildest(readings[:, 0], 0.5 * abs(self._settings.limit - sorted(readings[:, 0])[1]))

    def begin_life(self, time: float, readings: Floats, renewal: bool) -> float:
        limit, first = self._settings.limit, sorted(readings[:, 0])[1]
        sign = self._scale[1] or (1 if first <= limit else -1)
        self._scale[:] = sign * (max(abs(limit - first), 1e-6 * abs(limit)) or 1.0), sign
        self.filter.clear(self._settings.seed)
        self._outline.state[:] = 0
        self.filter.assume(self._prior())
        return time

    def take_held(self, ages: Floats, readings: Floats) -> None:
        before = self._level if self.filter.readings else self._as_wear(readings.item(0))
        for age, reading in zip(ages.tolist(), readings[:, 0].tolist(), strict=True):
            wear = self._as_wear(reading)
            self.filter.remember(age, wear)
            self._sketch(age, reading, wear - before)
        self.filter.refit()

    def wear(self) -> float:
        level = self.filter.level
        plain = not self._may_be_uneven or (level < _FAR_FROM_FAILURE and not self._life.failed)
        return level if plain else self._level

    def recall(self, ages: Floats, readings: Floats, misses: Floats) -> None:
        """For training: take readings that have been believed once, without weighing them one by one."""
        if not self.span:
            self.begin_life(0.0, readings[:AGREEING, None], renewal=False)
        for age, reading, miss in zip(ages.tolist(), readings.tolist(), misses.tolist(), strict=True):
            self.filter.remember(age, self._as_wear(reading))
            self._sketch(age, reading, miss)
        self.filter.refit()

    def remaining(self, shares: list[float], horizon: float | None) -> list[float] | None:
        outline, age = self._outline, self.filter.last_age
        if self._onset:
            return within(self._onset.forecast(outline, shares, self._limit), horizon)
        if self.filter.readings < _READINGS_TO_FORECAST and not len(self._fleet):
            return None
        base, span = _USUAL_ONSET.scale(outline, self._limit)
        horizon = horizon or max(_HORIZON_AGES * age, 5 * self._fleet_life)
        lives = self.filter.lives(horizon)
        if self._may_be_uneven and not len(self._fleet) and self._is_as_before(base, span):
            # A few high readings, or a load that has come back, are no runaway.
            lives = np.maximum(lives, _LEAST_AGES_LEFT * age)
        # Training has already chosen between the filter and the onset law.
        uneven = outline.unevenness(span) if self._may_be_uneven and not len(self._fleet) else 0.0
        if not (uneven or len(self._fleet)):
            return [lives.item(int(share * len(lives))) for share in shares]
        weights = np.ones(len(lives))
        if len(self._fleet):
            # A hypothesis keeps an earlier run's shape, but its noise can put off the end far beyond that run's.
            distance = np.maximum(np.log((age + lives) / self._fleet_life), 0) / self._stretch
            weights = np.maximum((1 + distance**2 / 4) ** -2.5, _LEAST_FLEET_WEIGHT)
        if uneven:  # no law of growth describes it, so the filter gives way by as much
            others = np.array([math.inf])  # a small step is no trend
            if outline.is_past_onset(base, span, _UNTRAINED_ONSET):
                others = _USUAL_ONSET.forecast(outline, _ONSET_SHARES, self._limit)
            weights = np.r_[
                (1 - uneven) * weights / weights.sum(), np.full(len(others), uneven / len(others))
            ]
            order = np.argsort(lives := np.r_[lives, others])
            lives, weights = lives[order], weights[order]
        below = np.cumsum(weights)
        return within(lives[np.searchsorted(below, np.multiply(shares, below[-1]))], horizon)

    def _is_as_before(self, base: float, span: float) -> bool:
        """Far from the limit, and not clear of the noise or of levels that it has had before."""
        young, level = self.readings < _YOUNG_READINGS, self._level
        unclear = level < _EARLY_WEAR and (young or level < _OUTLIER_SD * self.filter.noise_sd)
        return unclear or self._outline.has_been_here(base, span)

    def _course(self) -> Course:
        limit, wear = self._settings.limit, self.filter
        ages, wears = wear.history[[past.AGE, past.WEAR], : wear.bins]
        levels, level = limit + (wears - 1) * self.span, limit + (self._level - 1) * self.span
        return Course(self._settings.channels[0], limit, ages, levels, level, wear.rate * self.span)

    def _as_wear(self, reading: float) -> float:
        wear = 1 + (reading - self._settings.limit) / self._scale.item(0)
        return wear if abs(wear) < _FARTHEST_WEAR else math.copysign(_FARTHEST_WEAR, wear)

    def _prior(self) -> WearPrior:
        settings = self._settings
        noise = max((settings.noise / self.span) ** 2, past.LEAST_NOISE) if settings.noise else 0.0
        fleet = rescale_fleet(self._fleet, 1 / abs(self.span))
        return WearPrior(settings.growth, 1 - settings.limit / self.span, noise, fleet, self._stretch)

    def _state(self) -> Snapshot:
        return {**super()._state(), "latest": self._latest_array}

    def life_arrays(self) -> Snapshot:
        return {**self.filter.state(), "scale": self._scale, "outline": self._outline.state}


def rescale_fleet(fleet: Floats, factor: float) -> Floats:
    """The same hypotheses with wear multiplied by `factor`. Models keep them in the indicator's unit."""
    scaled = fleet.copy()
    scaled[:, [law.EARLY_RATE, law.LATE_RATE]] *= factor
    scaled[:, [law.WANDER, law.DRIFT, law.NUGGET]] *= math.pow(factor, 2)
    return scaled
