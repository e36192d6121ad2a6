"""Lives that stay flat and then fail fast and unevenly, as a bearing's does.

No curve is followed. Earlier lives' lengths give the remaining life, and signs of damage tilt it toward short.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from edge.errors import EdgeError
from edge.kernels import wear_outline as entry
from edge.modelfile import Model
from edge.monitors.base import scalars
from edge.monitors.life import CLEAR_WEAR, LEAST_CHANGE
from edge.samples import Floats

# A rise is a share of the way from the healthy level to failure.
_KNEE = 0.1  # damage is linear in the rise below this, and logarithmic above
_ONSET_RISE = 0.07  # beyond all that the early life showed
_FRESH_SHARE = 0.65
_SURE_RISE = 0.4  # however long it has lasted, this is never taken for the machine's normal
_RUNNING_IN = (
    0.1,
    0.22,
)  # how far over the old base a new part may read, as a share of a slight rise and of a whole one
_LEAST_FALL, _NEARLY_FAILED = 0.1, 0.7
_FEWEST_READINGS = 12  # to tell a flat start
_FEWEST_READINGS_FOR_SHAPE = 30  # to tell jumps, or a level that recurs, from noise

# Each pair is where a sign of an uneven life begins to count, and where it counts in full.
_EARLY_SHARE_OF_RISE = (0.25, 0.15)
_ROUGHNESS = (0.015, 0.04)  # misses, as a share of the rise
_HEALING = (0.1, 0.25)  # a fall, as a share of the rise
_NOISE_MARGIN = 2.0  # on the early life's misses

SHARES = np.array([0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1])  # at which forecasts are calibrated
_GRID = np.linspace(0, 1, 96)
_SHORTEST, _LONGEST = -9.0, 5.0  # logs of the remaining life over the age
_FREEDOM = 6  # of the Student's t that the logs of lives follow
# A tilt's first column weighs down logs below the first of these, and the others those above theirs.
_HINGES = np.array([-2.5, -6.5, -4.5, -2.5, -0.5])
_SIDES = np.array([-1.0, 1.0, 1.0, 1.0, 1.0])
# A row for each of `Outline.signs`. Training starts from this.
USUAL_TILT = np.array(
    [
        [0.8, 0.0, 0.0, 0.8, 0.3],
        [0.0, 0.2, 0.3, 0.8, 0.3],
        [0.0, 0.2, 0.3, 0.7, 0.2],
        [0.0, 0.2, 0.3, 0.2, 0.0],
    ]
)


class Outline:
    """One life so far, on a scale that rises with wear. A `span` is the way from healthy to failed on it."""

    def __init__(self) -> None:
        self.state, self._now = scalars(entry.OUTLINE_SIZE)

    def add(self, age: float, severity: float, miss: float = 0.0) -> None:
        entry.outline_add.load()(self.state, age, severity, miss)

    @property
    def age(self) -> float:
        return self._now[entry.AGE]

    @property
    def level(self) -> float:
        return self._now[entry.LEVEL]

    @property
    def base(self) -> float:
        return self._now[entry.BASE]

    @property
    def top(self) -> float:
        """The level, or a higher one of late: a spall that has been rolled smooth is still there."""
        return max(self._now[entry.LEVEL], self._now[entry.PEAK])

    @property
    def flat_at_first(self) -> float:
        """From 0 to 1: how surely it has risen, with next to none of that in the first half of its life."""
        low, high, top = self._now[entry.EARLY_LOW], self._now[entry.EARLY_HIGH], self.top
        if self._now[entry.READINGS] < _FEWEST_READINGS or top <= low:
            return 0.0
        return _ramp((high - low) / (top - low), *_EARLY_SHARE_OF_RISE)

    def unevenness(self, span: float) -> float:
        """From 0 to 1: how surely it was flat, and has since risen by jumps or with falls between."""
        now, rise = self._now, max(self.top - self._now[entry.EARLY_LOW], _ONSET_RISE * span)
        if span <= 0 or now[entry.READINGS] < _FEWEST_READINGS_FOR_SHAPE or not (flat := self.flat_at_first):
            return 0.0
        rough = math.sqrt(max(now[entry.WORST_MISS] - (_NOISE_MARGIN * now[entry.EARLY_MISS]) ** 2, 0.0))
        healed = now[entry.PEAK] - now[entry.LATELY]
        uneven = max(_ramp(rough / rise, *_ROUGHNESS), _ramp(healed / rise, *_HEALING))
        return flat * uneven

    def is_past_onset(self, base: float, span: float, least: float = _ONSET_RISE) -> bool:
        """A `base` below its own is the highest of healthy machines, and what is over that is damage too."""
        return self._excess + self.base - base > least * span or self.top - base > _SURE_RISE * span

    def has_been_here(self, base: float, span: float) -> bool:
        """Whether it is only back at a level of its early life, as when the load comes and goes."""
        now = self._now
        return (
            now[entry.READINGS] >= _FEWEST_READINGS_FOR_SHAPE
            and now[entry.EARLIER] <= now[entry.EARLY_HIGH]
            and self.top <= min(now[entry.EARLY_TOP] + LEAST_CHANGE * span, base + _SURE_RISE * span)
        )

    @property
    def _excess(self) -> float:
        """Over all that the early life showed. A fresh rise counts for less, so that noise does not chatter."""
        early = self._now[entry.EARLY_TOP]
        return max(self._now[entry.PEAK] - early, _FRESH_SHARE * (self.level - early))

    def as_new(self, base: float, span: float, uneven: bool) -> float:
        """The highest level that a fall must reach to be a renewal, in a life that is known to be `uneven` or not."""
        rise = self.top - base
        if self._now[entry.READINGS] < _FEWEST_READINGS:
            return math.inf
        if rise < _LEAST_FALL * span:  # nothing has worn, so a modest fall is running in or a lighter load
            return self.level - CLEAR_WEAR * span
        if not (uneven or self.flat_at_first):
            return self.top - _LEAST_FALL * span
        lasting = self._now[entry.PEAK] - self._now[entry.EARLY_TOP]
        if lasting < _ONSET_RISE * span and rise < _NEARLY_FAILED * span:
            return base - _LEAST_FALL * span  # a burst that passes, as debris does
        # A fall that stops short of where it began is healing. But a new part is rough until it has run in.
        return base + rise * float(np.interp(rise / span, (0, 1), _RUNNING_IN))

    def signs(self, base: float, span: float) -> Floats:
        """Damage, its growth of late and over longer, and nearness to the end. All are 0 in a flat life."""
        now, lately, earlier, top = (
            damage((level - base) / span)
            for level in (self.level, self._now[entry.LATELY], self._now[entry.EARLIER], self.top)
        )
        return np.array([(now + top) / 2, 2 * max(now - lately, 0.0), max(now - earlier, 0.0), now**4])


@dataclass(frozen=True, eq=False)
class OnsetLaw:
    """The distribution of the remaining life. As it comes, it knows of no earlier lives."""

    log_life: float = 0.0
    spread: float = math.inf  # of the logs of lives
    span: float = 1.0  # of a typical life
    highest_base: float = math.inf  # a machine that was never below this was already damaged
    tilt: Floats = field(default_factory=lambda: USUAL_TILT)
    calibration: Floats = field(default_factory=lambda: SHARES)  # the shares that deliver SHARES

    @classmethod
    def load(cls, model: Model | None) -> Self | None:
        if model is None or "onset" not in model.arrays:
            return None
        log_life, spread, span, highest_base = model.array("onset", 4).tolist()
        if min(spread, span) <= 0:
            raise EdgeError("the model's lives are not sound; train it again")
        tilt, levels = model.array("onset_tilt", *USUAL_TILT.shape), model.array("onset_levels", len(SHARES))
        return cls(log_life, spread, span, highest_base, tilt, levels)

    def arrays(self) -> dict[str, Floats]:
        summary = np.array([self.log_life, self.spread, self.span, self.highest_base])
        return {"onset": summary, "onset_tilt": self.tilt, "onset_levels": self.calibration}

    def scale(self, outline: Outline, limit: float | None = None) -> tuple[float, float]:
        """A life's healthy level, and its span: to the limit if it has one."""
        base = min(outline.base, self.highest_base)
        return base, self.span if limit is None or limit <= base else limit - base

    def forecast(self, outline: Outline, shares: Any, limit: float | None = None) -> Floats:
        return self.lives(outline.age, outline.signs(*self.scale(outline, limit)), shares)

    def by_age(self, age: float) -> tuple[Floats, Floats]:
        """Evenly spaced logs of the remaining life over the age, and their log weights before any sign.

        Each life counts the same, so a moment of a long one counts for less than a moment of a short one.
        """
        known = self.spread < math.inf
        typical = self.log_life - math.log(age)
        longest = max(_LONGEST, typical + 5 * self.spread) if known else _LONGEST
        logs = _SHORTEST + (longest - _SHORTEST) * _GRID
        whole = np.logaddexp(0, logs)
        if not known:
            return logs, logs - 2 * whole
        lengths = -(_FREEDOM + 1) / 2 * np.log1p(((whole - typical) / self.spread) ** 2 / _FREEDOM)
        # Without the floor, lives far shorter than any seen would outweigh the rest in a young machine.
        return logs, lengths + logs - whole - np.maximum(whole, typical - 2 * self.spread)

    def distribution(self, age: float, signs: Floats) -> tuple[Floats, Floats]:
        """Logs of the remaining life, and the share of the weight below each, before calibration."""
        logs, log_weights = self.by_age(age)
        return logs + math.log(age), cumulative(log_weights + hinges(logs) @ (signs @ self.tilt))

    def lives(self, age: float, signs: Floats, shares: Any) -> Floats:
        logs, below = self.distribution(age, signs)
        return np.exp(np.interp(np.interp(shares, SHARES, self.calibration), below, logs))


def hinges(logs: Floats) -> Floats:
    """What each column of a tilt adds to the log weight of each of `logs`, along a new last axis."""
    return -np.logaddexp(0, _SIDES * (logs[..., None] - _HINGES))


def damage(rise: float) -> float:
    """0 when healthy, and 1 from a typical failure on. A doubling counts about the same at any level."""
    return math.log1p(min(max(rise, 0.0), 1.0) / _KNEE) / math.log1p(1 / _KNEE)


def cumulative(log_weights: Floats) -> Floats:
    """The share of the weight that lies below each particle, with half of its own."""
    weights = np.exp(log_weights - log_weights.max())
    return (np.cumsum(weights) - weights / 2) / weights.sum()


def _ramp(value: float, none: float, full: float) -> float:
    return min(max((value - none) / (full - none), 0.0), 1.0)
