"""`states`: is the machine normal, in a known fault, or doing something never seen?"""

import functools
import math
from statistics import NormalDist
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from edge.errors import EdgeError
from edge.features import Features, Observations
from edge.features.base import MIXED
from edge.kernels import hmm
from edge.modelfile import Model
from edge.monitors.base import (
    LEARNING,
    NORMAL,
    OFF,
    Course,
    Evidence,
    Monitor,
    Snapshot,
    is_healthy,
    same_label,
    whole_and_running,
)
from edge.monitors.baseline import BaselineSettings
from edge.monitors.densities import Densities
from edge.monitors.lessons import Lesson, fault_name, like_the_latest
from edge.monitors.results import Health, quality_of
from edge.samples import Floats
from edge.settings import Positive

UNKNOWN = "unknown"
MOST_STATES = 32

_HOUR_S = 3600.0
_YEAR_S = 8766 * _HOUR_S
# A state labelled "off" is part of ordinary operation: entered and left about this often.
_STOP_EVERY_S = 8 * _HOUR_S
# Nothing is known of a machine at the start, so the first window may name a fault by itself.
_FAULTY_AT_START = 0.02

MOST_SUSPECTS = 3
_FARTHEST = 1e6
_USUAL_ALARMS_A_YEAR, _USUAL_LIMIT_SD, _LEAST_LIMIT_FACTOR = 4.0, 4.0, 0.5

_UNSEEN, _RUNNING, _STOPPED = range(3)
_NO_TRAIL = np.empty((0, 0))


class StatesSettings(BaselineSettings, frozen=True, kw_only=True):
    false_alarms_per_year: Positive = _USUAL_ALARMS_A_YEAR
    mtbf_h: Positive = 720.0
    fault_duration_h: Positive = 1.0
    unknown: Literal["calibrated", "uniform"] = "calibrated"
    follow_drift: bool = True
    max_modes: Annotated[int, Meta(ge=1, le=16)] = 6

    @property
    def adapts(self) -> bool:
        return self.follow_drift and self.unknown == "calibrated"

    @property
    def limit_factor(self) -> float:
        """As a Gaussian's tail would have it, from a limit of _USUAL_LIMIT_SD at the usual rate."""
        rarer = 2 * math.log(_USUAL_ALARMS_A_YEAR / self.false_alarms_per_year)
        return math.sqrt(max(1 + rarer / _USUAL_LIMIT_SD**2, _LEAST_LIMIT_FACTOR**2))

    @property
    def figure_names(self) -> tuple[str, ...]:
        return ("distance", *self.features.figure_names)

    def fitted_with(self) -> dict[str, Any]:
        return {**super().fitted_with(), "max_modes": self.max_modes, "follow_drift": self.follow_drift}


class States(Monitor):
    settings_type = StatesSettings
    topic = "health"
    needs_model = True
    kernels = (hmm.hmm_filter,)
    why_no_accept = ""
    newer = ("density",)

    def __init__(self, settings: StatesSettings, features: Features, model: Model | None) -> None:
        assert model is not None
        self._settings, self._features, size = settings, features, features.size
        self._trained = Densities.read(model, size, _unknown_levels(settings, model))
        self._drift = model.array("drift", hmm.DRIFT_ROWS, size)
        self._drift[hmm.SHIFT_LIMIT] *= _shift_limit(settings, model)
        self._usual = np.sqrt(np.diag(self._trained.usual))  # each feature's spread
        self._never_flat = model.array("never_flat", features.channels) > 0
        self._watch_flat = self._never_flat.any()
        self._top = self._trained.top
        self._clock_s = np.full(1, np.nan)
        self._last = np.array([_UNSEEN, 0])  # what the machine was doing, and the features present
        self._latest = np.full(size, np.nan)
        self._scratch = np.zeros((size + 1, size))
        self._names: tuple[str, ...] = ()
        self.know(())

    @property
    def states(self) -> tuple[str, ...]:
        return self._names

    @property
    def stopped(self) -> bool:
        return bool(self._last[0] == _STOPPED) or self._names[self._chain[hmm.PROBABILITY].argmax()] == OFF

    @property
    def state_name(self) -> str:
        if self._last[0] != _RUNNING:
            return OFF if self._last[0] == _STOPPED else LEARNING
        return self._names[self._chain[hmm.PROBABILITY].argmax()]

    def step(self, seen: Observations, trail: Floats = _NO_TRAIL) -> tuple[int, bool]:
        """`trail` is as `hmm_filter` fills it."""
        before = self._last[0]
        if self._settings.off_below is not None or seen.halted:
            stopped = self._settings.stopped(seen)
            stretch = int(np.argmax(stopped != stopped[0])) or len(seen)
            if stopped[0]:
                self._last[:] = _STOPPED, self._features.size
                self._clock_s[0] = np.nan  # a machine at rest neither breaks nor mends
                return (stretch, False) if before == _STOPPED else (1, True)
            seen = seen[:stretch]
        if before != _RUNNING:
            seen = seen[:1]

        likeliest, known = self._chain[hmm.PROBABILITY].argmax(), self._known
        used, self._last[1] = hmm.hmm_filter(
            self.without_dead(seen.values, seen.activity),
            seen.times,
            known.means,
            known.factors,
            known.peaks,
            known.owners,
            self._chain,
            known.anchors,
            self._drift,
            self._clock_s,
            self._settings.confirm,
            self._scratch,
            trail,
        )
        self._latest = seen.values[used - 1]
        if self._last[1]:
            self._last[0] = _RUNNING
        return used, bool(self._last[0] != before or self._chain[hmm.PROBABILITY].argmax() != likeliest)

    def course(self, seen: Observations) -> Course | None:
        if self._last.tolist() != [_RUNNING, self._features.size] or self.state_name == UNKNOWN:
            return None
        if (count := whole_and_running(self._settings, self._features, seen)) < 2:
            return None
        fields, trail = self.result().fields(), np.empty((count, len(self._names) + 1))
        *p, densities = trail[: self.step(seen[:count], trail)[0] - 1].T
        distances = np.sqrt(np.maximum(self._top - densities, 0.0) / self._depth).clip(max=_FARTHEST)
        return Course(
            len(distances), fields | {"p": dict(zip(self._names, p, strict=True)), "distance": distances}
        )

    def result(self) -> Health:
        doing, present = self._last
        quality = quality_of(present, self._features.size)
        p = dict(zip(self._names, self._chain[hmm.PROBABILITY].tolist(), strict=True))
        state = self.state_name
        if doing == _STOPPED:
            p = dict.fromkeys(p, 0.0) | {OFF: 1.0}
        suspects = self._suspects() if state == UNKNOWN else []
        distance = self._distance() if doing == _RUNNING else None
        return Health(state=state, quality=quality, p=p, suspects=suspects, distance=distance)

    def figures(self) -> dict[str, float]:
        return {"distance": self._distance() if self._last[0] == _RUNNING and self._last[1] else math.nan}

    def draw_lesson(self, label: str, recent: Observations) -> Lesson:
        label, labels = fault_name(label, (UNKNOWN, LEARNING)), self._known.labels
        label = (
            NORMAL if is_healthy(label) else next((old for old in labels if same_label(old, label)), label)
        )
        if label not in labels and len(labels) >= MOST_STATES:
            raise EdgeError(f"it already has {MOST_STATES} states, which is the limit")
        vectors = recent.values[like_the_latest(recent.values, self._usual)]
        return Lesson(label, {"vectors": vectors - self._drift[hmm.BASELINE]})

    def know(self, lessons: tuple[Lesson, ...]) -> None:
        known = self._trained
        for lesson in lessons:
            known = known.with_mode(lesson.label, lesson.arrays["vectors"])
        self._known, names = known, (*known.labels, UNKNOWN)
        if names != self._names:
            self._names, self._chain = names, self._new_chain(names)

    def taught(self, lesson: Lesson) -> None:
        self._chain[hmm.PROBABILITY] = [name == lesson.label for name in self._names]
        self._drift[hmm.RESIDUAL : hmm.GAIN] = 0.0

    def _new_chain(self, names: tuple[str, ...]) -> Floats:
        chain, others, settings = np.zeros((hmm.CHAIN_ROWS, len(names))), len(names) - 1, self._settings
        chain[hmm.PROBABILITY] = [1 - _FAULTY_AT_START] + [_FAULTY_AT_START / others] * others
        chain[hmm.ENTER_RATE, 1:] = 1 / (settings.mtbf_h * _HOUR_S * others)
        chain[hmm.LEAVE_RATE, 1:] = 1 / (settings.fault_duration_h * _HOUR_S)
        if OFF in names:
            chain[[hmm.ENTER_RATE, hmm.LEAVE_RATE], names.index(OFF)] = 1 / _STOP_EVERY_S
        chain[hmm.LEVEL, :-1] = self._known.levels
        chain[hmm.NORMAL_DENSITY] = self._top
        if self._names:  # what was believed of a state that has gone is now believed of `unknown`
            before = dict(zip(self._names, self._chain[hmm.PROBABILITY].tolist(), strict=True))
            chain[hmm.PROBABILITY, :-1] = [before.pop(name, 0.0) for name in names[:-1]]
            chain[hmm.PROBABILITY, -1] = sum(before.values())
        return chain

    def without_dead(self, values: Floats, activity: Floats) -> Floats:
        """A waveform that has gone perfectly flat is a dead sensor, not a failed machine. The last axes are
        features and channels."""
        if not self._watch_flat or activity.all():
            return values
        dead = (activity == 0) & self._never_flat
        dead = np.concatenate(
            [dead, dead.any(axis=-1, keepdims=True)], axis=-1
        )  # for features of mixed origin
        return np.where(dead.take(self._features.origins, axis=-1), np.nan, values)

    def evidence(self) -> Evidence | None:
        if self._last[0] != _RUNNING:
            return None
        expected = self._latest - self._drift[hmm.RESIDUAL]
        return Evidence(*self._titles, self._latest, expected, self._usual)

    def usual_activity(self) -> tuple[Floats, Floats] | None:
        if self._settings.features.kind != "rows":
            return None
        highest = np.abs(self._known.means[self._known.owners == 0]).max(axis=0)
        return highest, self._usual

    @functools.cached_property
    def _titles(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Each feature's name for people, and its channel."""
        features = self._features
        channels = tuple("" if at == MIXED else self._settings.channels[at] for at in features.origins)
        if self._settings.features.kind == "rows":
            return channels, channels
        return tuple(
            " ".join(parts).strip() for parts in zip(channels, features.names, strict=True)
        ), channels

    def _suspects(self) -> list[str]:
        """The channels furthest from normal, the worst first."""
        residual, shift, limit = self._drift[[hmm.RESIDUAL, hmm.SHIFT, hmm.SHIFT_LIMIT]]
        lasting = np.divide(5 * shift, limit, out=np.zeros_like(shift), where=np.abs(shift) > 0.7 * limit)
        worst = self._features.most_to_blame(np.hypot(residual / self._usual, lasting))
        return [self._settings.channels[at] for at in worst[:MOST_SUSPECTS]]

    def _distance(self) -> float:
        """Of the latest row: 0 where normal is densest, and 1 where "unknown" is as likely."""
        below = max(self._top - self._chain.item(hmm.NORMAL_DENSITY, 0), 0.0)
        return min(math.sqrt(below / self._depth), _FARTHEST)

    @property
    def _depth(self) -> float:
        """In log density, from where normal is densest to where "unknown" is as likely."""
        return max(self._top - self._chain.item(hmm.LEVEL, 0), 1e-9)

    def _state(self) -> Snapshot:
        return {
            "p": self._chain[hmm.PROBABILITY],
            "drift": self._drift[: hmm.GAIN],
            "density": self._chain[hmm.NORMAL_DENSITY, :1],
            "clock_s": self._clock_s,
            "last": self._last,
        }


def _steps_between_alarms(settings: StatesSettings, model: Model) -> float:
    return max(
        _YEAR_S / settings.false_alarms_per_year / max(model.array("step_s", 1)[0], hmm.SHORTEST_STEP_S), 2.0
    )


def _shift_limit(settings: StatesSettings, model: Model) -> float:
    """In standard deviations of a feature's running mean. The paper's model has no such test."""
    chance = 1 / (hmm.SMOOTHING * _steps_between_alarms(settings, model))
    return 0.0 if settings.unknown == "uniform" else -NormalDist().inv_cdf(min(max(chance / 2, 1e-15), 1e-3))


def _unknown_levels(settings: StatesSettings, model: Model) -> list[float]:
    """For each known state, the log density below which "unknown" explains a window better.

    Held-out windows piled up `excursions[s, j]` of evidence against state s at `levels[s, j]`. The
    worst pile grows with the log of the time watched, which gives the level at which an alarm's worth
    comes only as often as the user allows. That level is lowered again for stretches not yet seen.
    """
    states = len(model.labels)
    if settings.unknown == "uniform":
        return [float(model.array("uniform_level", 1)[0])] * states
    levels = model.array("levels", states, None)
    excursions = model.array("excursions", *levels.shape)
    step_s = max(model.array("step_s", 1)[0], hmm.SHORTEST_STEP_S)
    between_alarms = _steps_between_alarms(settings, model)
    alarm = max(math.log(settings.mtbf_h * _HOUR_S / step_s), 3.0)
    found = []
    for s, (windows, stretch, scatter) in enumerate(model.array("held_out", states, 3)):
        allowed = alarm * min(math.log(max(windows, 2.0)) / math.log(between_alarms), 1.0)
        rarity = NormalDist().inv_cdf(min(max(stretch / between_alarms, 1e-15), 0.5))
        found.append(float(np.interp(allowed, excursions[s], levels[s]) + rarity * scatter))
    return found
