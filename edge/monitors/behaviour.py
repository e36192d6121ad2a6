"""A machine's normal behaviour, which goes on being learnt, and how far the machine is from it."""

import math
from typing import NamedTuple

import numpy as np

from edge.features import Features
from edge.kernels import behaviour as plane
from edge.kernels.behaviour import AMONG, OWN, ROWS_TO_SMOOTH
from edge.modelfile import Model
from edge.monitors.base import Snapshot, scalars
from edge.monitors.baseline import BaselineSettings
from edge.monitors.expectation import Expectation
from edge.monitors.lessons import offset_of
from edge.samples import LARGEST_READING, Floats, usable

DAY_S = 86_400.0
YEAR_S = 365.25 * DAY_S

ROW, SMOOTHED, LEAP = range(3)  # the variances in a model's `behaviour_noise`

# The least deviation that matters, in a feature's spreads. With conditions, the other features are a second opinion.
_MATTERS_OWN, _MATTERS_AMONG = 0.75, 1.5
_MATTERS_ALONE, _MATTERS_ALONE_SD = (0.5, 1.0), 3.0  # between these, by how little the others explain it
_SMOOTHED_SD, _ROW_SD, _GROSS_SD = 4.0, 2.0, 6.0  # added to that, and to what is gross
# In spreads. Without conditions, a load that a short baseline never had looks gross too.
_GROSS, _GROSS_ALONE, _SHORT_BASELINE_S = 2.0, 5.0, 30 * DAY_S
_GROSS_LEASTS = 4.0  # in place of those, times the user's own least deviation
_FINEST_STEPS = 2.0
NEW_VARIANCE, WILD_VARIANCE = 0.15, 4.0
_RIDGE = 0.02  # on the correlations by which features explain one another

# Rows are learnt from only once this much has passed with no alarm.
_WAIT_SHARE, _LONGEST_WAIT_S = 0.25, 7 * DAY_S  # of the baseline
_MOST_WAITING, _MOST_WAITING_VALUES, _BATCHES = 128, 8192, 16
_LEARNT_WITHIN = 2.0  # limits; a row that is further out teaches no more than one that is there
_FOLLOWED = 0.5  # of what the conditions should add

_MOST_AHEAD = 1024  # rows
_NO_DISTANCES = np.empty(0)
_MOVED_LIMITS = 0.5  # a feature this far out is part of what a person accepts


class Stray(NamedTuple):
    """A feature that is out of its limits."""

    feature: int
    size: float  # above what is expected, in its own unit
    limits: float  # the same, as a multiple of its limit
    since_utc_s: float | None  # if it has lasted


class Explained(NamedTuple):
    """Rows, beside what their conditions say of them."""

    values: Floats  # NaN where missing
    steadied: Floats  # less what the conditions add
    doubts: Floats  # as `kernels.behaviour.expect` has them
    points: Floats | None = None  # the scaled conditions
    expected: Floats | None = None
    missing_s: Floats | float = 0.0  # for how long each condition has been missing


def regression_among(covariance: Floats, present: np.ndarray) -> Floats:
    """(d, d): of each feature on the others that are present."""
    regression, both = np.zeros_like(covariance), np.ix_(present, present)
    sds = np.sqrt(np.diag(covariance))[present]
    precision = np.linalg.inv(covariance[both] / np.outer(sds, sds) + _RIDGE * np.eye(len(sds)))
    regression[both] = (np.eye(len(sds)) - precision / np.diag(precision)[:, None]) * sds[:, None] / sds
    return regression


class Behaviour:
    """Unless the settings adapt, it stays as it was trained.

    Windowed features have no natural spread, so theirs is that of their residuals.
    """

    def __init__(self, settings: BaselineSettings, features: Features, model: Model) -> None:
        d, conditions = features.size, len(settings.conditions)
        self.mean, self._finest = model.array("behaviour_levels", 2, d)
        span_s, step_s, self.smoothing_s = model.array("behaviour_times", 3).tolist()
        self.expectation: Expectation | None = None
        if conditions:
            scaling = model.array("condition_scaling", 2, conditions)
            self.expectation = Expectation(scaling, model.array("condition_cells", None, 1 + conditions + d))
        self._accepted = model.array("behaviour_accepted", None, d)  # offsets that a person has called normal
        self._in_model, self._vectors = len(self._accepted), np.zeros((plane.VECTOR_ROWS, d))
        self._vectors[plane.CENTRE], self._offset = self.mean, self._vectors[plane.ACCEPTED]
        self._least = np.full(d, np.nan) if settings.min_deviation is None else settings.least_deviations()
        self._confirm, self._factor = settings.confirm, settings.limit_factor
        self._windowed = features.window > 1

        self._centre = np.zeros(d)  # of all that has been learnt, from `mean`
        self._covariances = model.array(
            "behaviour_covariances", 2, d, d
        )  # of the features, and their residuals
        self._noise = model.array("behaviour_noise", 3, 2, d)
        self.table = np.zeros((plane.PLANES, 2, d))
        if settings.features.conditions:  # nothing is known at the start, so one window may name a fault
            self.table[plane.GROSS_ROWS] = settings.confirm - 1
        self._now_array, self._now = scalars(plane.NOW_SIZE)
        self._now[plane.LAST_S], self._now[plane.STEP_S], self._now[plane.KNOWN_S] = math.nan, 0.0, span_s
        self._now[plane.SETTLED_S] = YEAR_S
        self._point, self._missing_s = np.full(conditions, np.nan), np.zeros(conditions)
        self._expected, self._values = np.zeros(d), np.full(d, np.nan)

        wait_s, width = min(_WAIT_SHARE * span_s, _LONGEST_WAIT_S), 2 + conditions + 6 * d
        self._queue = np.zeros((max(min(_MOST_WAITING, _MOST_WAITING_VALUES // width), _BATCHES), width))
        self._wait_s = wait_s
        queue_every_s = wait_s / len(self._queue) if settings.adapts else math.inf
        self._pace = np.array([self.smoothing_s, step_s, settings.confirm, queue_every_s])
        self._step = np.zeros(plane.STEP_SIZE)
        self._present = np.ones(d, dtype=bool)
        self.rebuild()

    @property
    def lasts(self) -> bool:
        return bool(int(self._now[plane.FOUND]) & plane.LASTS)

    @property
    def is_gross(self) -> bool:
        return bool(int(self._now[plane.FOUND]) & plane.GROSS)

    @property
    def is_new(self) -> bool:
        """The conditions."""
        return bool(self._now[plane.VARIANCE] > NEW_VARIANCE)

    @property
    def is_wild(self) -> bool:
        """They are so new that little could be noticed."""
        return bool(self._now[plane.VARIANCE] > WILD_VARIANCE)

    @property
    def lacking(self) -> list[int]:
        """The conditions that the latest row was without."""
        return [at for at, seconds in enumerate(self._missing_s.tolist()) if seconds]

    @property
    def distance(self) -> float:
        """The largest smoothed deviation, as a multiple of its limit."""
        return float(np.abs(self.table[plane.MEAN] / self.table[plane.LIMIT_NOW]).max())

    @property
    def explained(self) -> Floats:
        """What the conditions add to each feature's mean, at the latest row."""
        return self._expected

    @property
    def spread(self) -> Floats:
        return self.table[plane.SPREAD, OWN]

    def comparison(self) -> tuple[Floats, Floats, Floats]:
        """The latest values, what was expected of them, and their limits."""
        table, features = self.table, np.arange(len(self.mean))
        out = (table[plane.IS_LASTING] + table[plane.GROSS_ROWS]) > 0
        kinds = np.where(out[OWN] | ~out[AMONG], OWN, AMONG) if self.expectation else AMONG
        deviations, limits = (table[at, kinds, features] for at in (plane.DEVIATION, plane.LIMIT_NOW))
        return self._values.copy(), self._values - deviations, limits

    def strays(self) -> list[Stray]:
        """The worst first."""
        table, found = self.table, dict[int, Stray]()
        lasting, gross = table[plane.IS_LASTING] > 0, table[plane.GROSS_ROWS] >= self._confirm
        for kind, feature in np.argwhere((lasting | gross) & self._present).tolist():
            own = table[:, kind, feature]
            size = own.item(plane.DEVIATION if own[plane.GROSS_ROWS] else plane.MEAN)
            since_s = self._now[plane.UTC_S] - own.item(plane.DRIFTING_S) if lasting[kind, feature] else None
            found.setdefault(feature, Stray(feature, size, abs(size) / own.item(plane.LIMIT_NOW), since_s))
        return sorted(found.values(), key=lambda stray: -stray.limits)

    @property
    def rows_ahead(self) -> int:
        """About how many it will follow before it next stops to learn."""
        now = self._now
        left_s = (
            math.inf if now[plane.FOUND] else self._pace.item(plane.QUEUE_EVERY_S) - now[plane.UNQUEUED_S]
        )
        return int(min(max(left_s / max(now[plane.STEP_S], 1e-9), 0.0), _MOST_AHEAD)) + 1

    def explain(self, values: Floats, conditions: Floats | None) -> Explained:
        """Several rows must be whole. A single one is steadied to NaN until each condition has been read once."""
        if not np.abs(values).max() < LARGEST_READING:
            values = np.where(usable(values), values, np.nan)
        if self.expectation is None or conditions is None:
            return Explained(values, values, np.zeros((len(values), 2)))
        missing = ~(np.abs(conditions) < LARGEST_READING)
        points = np.where(missing, self._point, self.expectation.scaled(conditions))
        missing_s = missing[0] * (self._missing_s + max(self._now[plane.STEP_S], 1e-9))
        if missing.any() and np.isnan(points).any():
            doubts = np.array([[self._now[plane.VARIANCE], 0.0]])
            return Explained(values, values * np.nan, doubts, points, self._expected[None], missing_s)
        expected, doubts = self.expectation.at(np.ascontiguousarray(points), self._expected, self.spread)
        if missing.any():  # a condition keeps its last value, which is soon as doubtful as one never met
            doubts[0, 0] += np.minimum(ROWS_TO_SMOOTH * missing_s / self.smoothing_s, 1.0).sum()
        return Explained(values, values - expected, doubts, points, expected, missing_s)

    def pass_over(self, rows: Explained, at: int = 0) -> None:
        """That row is the latest, and is not judged."""
        self._values[:] = rows.values[at]
        if rows.points is not None and rows.expected is not None:
            self._point[:], self._expected[:], self._missing_s[:] = (
                rows.points[at],
                rows.expected[at],
                rows.missing_s,
            )
            self._now[plane.VARIANCE] = rows.doubts.item(at, 0)

    def follow(
        self,
        rows: Explained,
        steadied: Floats,
        times_s: Floats,
        epoch_s: float,
        healthy: bool,
        distances: Floats = _NO_DISTANCES,
    ) -> int:
        """Judge rows until what it finds changes, or it has one to learn from. Returns how many it used.

        Unless `healthy`, the filter has a fault to name. Any `distances` are filled with that of each row.
        """
        now, missing = self._now, np.isnan(steadied[0])
        if (pattern := missing.tobytes()) != self._pattern:
            if missing.all():
                self.pass_over(rows)
                return 1
            self._present = ~missing
            self._regress()
        given = steadied, rows.doubts, times_s, epoch_s, int(healthy)
        known = self._accepted, self._precision, self._regression, self._pace
        used = plane.follow(*given, *known, self._now_array, self._step, self.table, self._vectors, distances)
        self.pass_over(rows, used - 1)
        is_due = (
            healthy and not now[plane.FOUND] and now[plane.UNQUEUED_S] >= self._pace.item(plane.QUEUE_EVERY_S)
        )
        if is_due and not any(pattern) and not self.lacking and self._is_credible():
            self._enqueue()
        return used

    def steadied(self, values: Floats, conditions: Floats | None) -> Floats:
        """As `explain`, for many complete rows. It changes nothing."""
        if self.expectation is None or conditions is None:
            return values
        return values - self.expectation.over(self.expectation.scaled(conditions))

    def offset_for(self, steadied: Floats) -> Floats:
        """That would make these rows normal. What is within its limit and no suspect stays as it was."""
        table = self.table
        residual = np.median(steadied, axis=0) - self.mean - table[plane.OFFSET, OWN]
        moved = (self._offset != 0) | (np.abs(residual) > _MOVED_LIMITS * table[plane.LIMIT, OWN])
        moved[[stray.feature for stray in self.strays()]] = True
        return offset_of(residual, self._covariance, moved if moved.any() else ~moved)

    def accept(self, offsets: Floats) -> None:
        """These, and the model's own, are all that are normal. One that goes counts as a deviation that has lasted."""
        self._accepted, table = np.vstack([self._accepted[: self._in_model], offsets]), self.table
        if self._offset.any() and not (self._accepted == self._offset).all(axis=1).any():
            table[plane.MEAN] += self._offset * np.isfinite(table[plane.LIMIT])
            table[plane.LASTING] = np.clip(table[plane.MEAN] / table[plane.LIMIT], -plane.CLIP, plane.CLIP)
            self._offset[:] = 0.0

    def drop_evidence(self) -> None:
        forgiven = self.table[plane.OFFSET].copy()
        self.table[: plane.LIMIT], self.table[plane.OFFSET] = 0.0, forgiven
        self._now[plane.FOUND], self._now[plane.SETTLED_S] = 0, YEAR_S
        self.rebuild()

    def rebuild(self) -> None:
        """Work out the limits from what is known."""
        table, (row, smoothed, leap) = self.table, self._noise
        variances = np.diag(self._covariances[1 if self._windowed else 0])
        table[plane.SPREAD] = spread = np.sqrt(variances + self._finest**2)
        table[plane.NOISE] = np.sqrt(row + self._finest**2)
        if self.expectation is None:
            alone = np.clip(_MATTERS_ALONE_SD * table[plane.NOISE, AMONG] / spread, *_MATTERS_ALONE)
            shares = np.array([np.full(len(spread), math.inf), alone])
            gross = max(_GROSS, _GROSS_ALONE * min(_SHORT_BASELINE_S / self._now[plane.KNOWN_S], 1.0) ** 0.5)
        else:
            shares, gross = np.array([[_MATTERS_OWN], [_MATTERS_AMONG]]), _GROSS
        given, floor = ~np.isnan(self._least), (_FINEST_STEPS * self._finest) ** 2
        matters = np.where(given & np.isfinite(shares), 0.0, shares * spread)
        large = np.where(given, _GROSS_LEASTS * self._least, gross * spread)
        limits = {
            plane.LIMIT: matters**2 + _SMOOTHED_SD**2 * smoothed + _ROW_SD**2 * row,
            plane.GROSS_LIMIT: large**2 + _GROSS_SD**2 * row,
            plane.LEAP_LIMIT: large**2 + _GROSS_SD**2 * leap,
        }
        for at, variance in limits.items():
            table[at] = np.fmax(self._factor * np.sqrt(variance + floor), self._least)
        table[plane.LIMIT_NOW] = np.where(
            table[plane.LIMIT_NOW] > 0, table[plane.LIMIT_NOW], table[plane.LIMIT]
        )
        self._regress()

    def restored(self) -> None:
        if self.expectation is not None:
            self.expectation.refit()
        self._present = ~np.isnan(self._values) if not np.isnan(self._values).all() else self._present
        self.rebuild()

    def expect_new_clock(self) -> None:
        self._now[plane.LAST_S] = math.nan

    def state(self) -> Snapshot:
        own = {
            "now": self._now_array,
            "table": self.table[: plane.LIMIT],
            "centre": self._centre,
            "covariances": self._covariances,
            "noise": self._noise,
            "queue": self._queue,
            "point": self._point,
            "missing_s": self._missing_s,
            "expected": self._expected,
            "values": self._values,
        }
        return own | (self.expectation.state() if self.expectation else {})

    def _regress(self) -> None:
        covariance = self._covariances[0 if self.expectation is None else 1] + np.diag(self._finest**2)
        self._regression, self._pattern = (
            regression_among(covariance, self._present),
            (~self._present).tobytes(),
        )
        explained = (self._regression * covariance).sum(axis=1)
        unexplained = (1 + _RIDGE) * np.diag(covariance) - explained
        self.table[plane.UNEXPLAINED, AMONG] = np.sqrt(unexplained)
        self._covariance = covariance + _RIDGE * np.diag(np.diag(covariance))
        self._precision = np.ascontiguousarray(
            (np.eye(len(covariance)) - self._regression) / unexplained[:, None]
        )

    def _is_credible(self) -> bool:
        """Not a spike, nor a wild value of a condition that the machine has not followed."""
        table = self.table
        if table[plane.GROSS_ROWS].any():
            return False
        reach = np.maximum(_LEARNT_WITHIN * table[plane.LIMIT, OWN], _FOLLOWED * np.abs(self._expected))
        return not self.is_wild or bool((np.abs(table[plane.DEVIATION, OWN]) < reach).all())

    def _enqueue(self) -> None:
        """All is learnt about a slow mean, so that a drift neither passes for new conditions nor widens its limit."""
        now, table, queue = self._now, self.table, self._queue
        deviation, limit, slow = table[plane.DEVIATION], table[plane.LIMIT_NOW], table[plane.SLOW_MEAN]
        bound = _LEARNT_WITHIN * limit
        row, smoothed = (
            np.clip(deviation - slow, -bound, bound),
            np.clip(table[plane.MEAN] - slow, -limit, limit),
        )
        is_sound = (np.abs(deviation) < bound).all()
        values = self._values - self.mean - self._offset
        if self.expectation is not None:
            values = values - table[plane.OFFSET, OWN] - slow[OWN]
        head = [min(now[plane.UNQUEUED_S], max(now[plane.STEP_S], 2 * self._wait_s / len(queue))), is_sound]
        parts = head, self._point, values, row.ravel(), smoothed.ravel(), row[OWN]
        queue[int(now[plane.WAITING])] = np.concatenate(parts)
        now[plane.WAITING], now[plane.UNQUEUED_S] = now[plane.WAITING] + 1, 0.0

        waiting = int(now[plane.WAITING])
        batch = max(waiting // _BATCHES, 1)
        if waiting == len(queue) or queue[batch:waiting, 0].sum() >= self._wait_s:
            self._learn(queue[:batch].copy())
            queue[: waiting - batch], now[plane.WAITING] = queue[batch:waiting], waiting - batch

    def _learn(self, rows: Floats) -> None:
        now, d, p = self._now, len(self.mean), len(self._point)
        spans_s, sound, points, values, row, smoothed, residuals = np.split(
            rows, np.cumsum([1, 1, p, d, 2 * d, 2 * d]), axis=1
        )
        if self.expectation is not None and sound.any():
            self.expectation.learn(points[sound[:, 0] > 0], values[sound[:, 0] > 0])
        if now[plane.KNOWN_S] >= YEAR_S:  # it has seen every season, and anything more would be ageing
            return
        now[plane.KNOWN_S] += spans_s.sum()
        weights = spans_s / now[plane.KNOWN_S]
        kept, apart = 1 - weights.sum(), values - self._centre
        self._centre += (weights * apart).sum(axis=0)
        for at, part in enumerate((apart, residuals)):
            self._covariances[at] = kept * self._covariances[at] + (weights * part).T @ part
        for at, part in ((ROW, row), (SMOOTHED, smoothed)):
            self._noise[at] = kept * self._noise[at] + (weights * part**2).sum(axis=0).reshape(2, d)
        self.rebuild()
