"""A `states` or `sensors` filter for the long run: conditions are taken out before it, and only what matters is
let through after it."""

import math

import numpy as np
from msgspec.structs import replace

from edge.errors import EdgeError
from edge.features import Features, Observations
from edge.kernels import behaviour as kernels
from edge.kernels.behaviour import LONG_S, ROWS_TO_SMOOTH
from edge.modelfile import Model
from edge.monitors.base import LEARNING, NORMAL, OFF, Course, Evidence, Monitor, Snapshot, whole_and_running
from edge.monitors.baseline import BaselineSettings
from edge.monitors.behaviour import NEW_VARIANCE, WILD_VARIANCE, Behaviour, Stray
from edge.monitors.lessons import Lesson, like_the_latest, offsets_in
from edge.monitors.results import Health, worst
from edge.monitors.sensors import DEVIATING, Sensors
from edge.monitors.states import MOST_SUSPECTS, UNKNOWN, States
from edge.samples import Floats

# Probabilities of a fault: at least when one is reported, and at most when none is.
_SURE, _UNSURE = 0.9, 0.29
_LESSON_ROWS = 16  # of a drift, only the latest say where it is
_PREFIX = "behaviour."


def is_adaptive(settings: BaselineSettings, features: Features, model: Model) -> bool:
    """A baseline of less than a day says nothing of what comes and goes over hours, so its filter judges alone."""
    if "behaviour_times" not in model.arrays:
        if settings.min_deviation is not None:
            raise EdgeError("min_deviation needs a newer model, from at least 30 rows; train or learn again")
        return False
    if settings.conditions or settings.min_deviation is not None:
        return True
    return settings.adapts and features.window == 1 and bool(model.arrays["behaviour_times"][0] >= LONG_S)


def _with_values(seen: Observations, values: Floats) -> Observations:
    return Observations(values, seen.activity, seen.times, seen.rows, None, seen.epoch_s, seen.halted)


class Adaptive(Monitor):
    """It reports a fault if a deviation has lasted, or if the filter finds one and the deviation is gross."""

    topic = "health"
    why_no_accept = ""

    def __init__(self, inner: States | Sensors, settings: BaselineSettings, features: Features, model: Model):
        self.filter, self._settings, self._features = inner, settings, features
        self.kernels = (*inner.kernels, kernels.expect, kernels.follow)
        self._judges = settings.adapts or settings.min_deviation is not None
        self._abnormal = DEVIATING if isinstance(inner, Sensors) else UNKNOWN
        self.behaviour = Behaviour(settings, features, model)
        self.steadied = np.full(features.size, np.nan)  # the latest row, as the filter was given it
        self._state_name = LEARNING
        self.evidence_every_s = self.behaviour.smoothing_s / ROWS_TO_SMOOTH

    @property
    def states(self) -> tuple[str, ...]:
        return self.filter.states

    @property
    def stopped(self) -> bool:
        return self.filter.stopped

    @property
    def lacking(self) -> tuple[str, ...]:
        return tuple(self._settings.conditions[at] for at in self.behaviour.lacking)

    def step(self, seen: Observations) -> tuple[int, bool]:
        done, count = 0, len(seen)
        while done < count:
            plain = self._plain_rows(seen[done : done + self.behaviour.rows_ahead]) if count - done > 1 else 0
            if plain > 1:
                done += self._take_plain(seen[done : done + plain])
            else:
                self._take_one(seen if count == 1 else seen[done : done + 1])
                done += 1
            before, self._state_name = self._state_name, self._judged(self.filter.state_name)
            if self._state_name != before:
                return done, True
        return count, False

    def _take_one(self, row: Observations) -> None:
        behaviour = self.behaviour
        explained = behaviour.explain(row.values, row.side)
        self.steadied = explained.steadied[0]
        self.filter.step(_with_values(row, explained.steadied))
        if self.filter.stopped:
            behaviour.pass_over(explained)
            return
        steadied = self.filter.without_dead(explained.steadied, row.activity)
        behaviour.follow(
            explained, steadied, row.times, row.epoch_s, self.filter.state_name in (NORMAL, self._abnormal)
        )

    def _plain_rows(self, rows: Observations) -> int:
        """How many at the start are whole and running, while nothing that the filter finds could change the state."""
        if len(rows) < 2 or len(self.states) > 2 or not self._judges or self.behaviour.is_gross:
            return 0
        if self._state_name in (LEARNING, OFF):
            return 0
        return whole_and_running(self._settings, self._features, rows)

    def _take_plain(self, rows: Observations) -> int:
        """The filter follows on, as far as the other has got."""
        explained = self.behaviour.explain(rows.values, rows.side)
        used = self.behaviour.follow(explained, explained.steadied, rows.times, rows.epoch_s, healthy=True)
        rows, done = _with_values(rows, explained.steadied), 0
        while done < used:
            done += self.filter.step(rows[done:used])[0]
        self.steadied = explained.steadied[used - 1]
        return used

    def course(self, seen: Observations) -> Course | None:
        behaviour, inner = self.behaviour, self.filter
        if not isinstance(inner, States) or self._state_name != NORMAL:
            return None
        if behaviour.lacking or not self.steadied.sum() < math.inf:  # the next is unlikely to be whole
            return None
        if (count := self._plain_rows(seen[: behaviour.rows_ahead])) < 2:
            return None
        rows, fields = seen[:count], self.result().fields()
        explained, distances, trail = (
            behaviour.explain(rows.values, rows.side),
            np.empty(count),
            np.empty((count, 3)),
        )
        used = behaviour.follow(explained, explained.steadied, rows.times, rows.epoch_s, True, distances)
        rows, done = _with_values(rows, explained.steadied), 0
        while done < used:
            done += inner.step(rows[done:used], trail[done:])[0]
        self.steadied, self._state_name = explained.steadied[used - 1], self._judged(inner.state_name)

        distances, doubts = distances[: used - 1], explained.doubts[: used - 1, 0]
        share = np.minimum(trail[: used - 1, 1], _UNSURE * np.minimum(distances, 1.0))
        varying = {
            "quality": np.where(doubts > WILD_VARIANCE, "uncertain", "good"),
            "p": {NORMAL: 1 - share, UNKNOWN: share},
            "distance": distances,
            "new_conditions": doubts > NEW_VARIANCE,
        }
        return Course(used - 1, fields | varying)

    def result(self) -> Health:
        behaviour, result = self.behaviour, self.filter.result()
        state, watching = self._state_name, self._state_name not in (LEARNING, OFF)
        doubted = watching and (behaviour.is_wild or behaviour.lacking)
        distance = behaviour.distance if watching else None
        result = replace(
            result,
            quality=worst(result.quality, "uncertain") if doubted else result.quality,
            distance=distance,
            new_conditions=watching and behaviour.is_new,
            drift=None,
            drift_since=None,
        )
        if watching and isinstance(self.filter, Sensors) and self._settings.conditions:
            result = self._with_conditions(result)
        if not self._judges or state not in (NORMAL, self._abnormal):
            return result
        strays = behaviour.strays() if state != NORMAL else []
        result = self._blaming(
            replace(result, state=state, p=self._shares(result, state, distance or 0.0)), strays
        )
        if strays and (since_s := strays[0].since_utc_s) is not None:
            size = strays[0].size if self._settings.features.kind == "rows" else None
            result = replace(result, drift=size, drift_since=round(1000 * since_s))
        return result

    def evidence(self) -> Evidence | None:
        if (found := self.filter.evidence()) is None:
            return None
        values, expected, limits = self.behaviour.comparison()
        return Evidence(found.names, found.channels, values, expected, limits / 2)

    def figures(self) -> dict[str, float]:
        known = not math.isnan(self.filter.figures()["distance"]) and not self.stopped
        return {"distance": self.behaviour.distance if known else math.nan}

    def draw_lesson(self, label: str, recent: Observations) -> Lesson:
        steadied = self.behaviour.steadied(recent.values, recent.side)
        lesson = self.filter.draw_lesson(label, _with_values(recent, steadied))
        if lesson.label != NORMAL:
            return lesson
        latest = steadied[like_the_latest(steadied, self.behaviour.spread)][-_LESSON_ROWS:]
        return Lesson(NORMAL, lesson.arrays | {"behaviour": self.behaviour.offset_for(latest)})

    def know(self, lessons: tuple[Lesson, ...]) -> None:
        self.filter.know(lessons)
        self.behaviour.accept(offsets_in(lessons, "behaviour", self._features.size))
        self._state_name = self._judged(self.filter.state_name)

    def taught(self, lesson: Lesson) -> None:
        self.filter.taught(lesson)
        if lesson.label == NORMAL:
            self.behaviour.drop_evidence()
        self._state_name = self._judged(self.filter.state_name)

    def usual_activity(self) -> tuple[Floats, Floats] | None:
        if not self._settings.conditions:
            return self.filter.usual_activity()
        is_rows = self._settings.features.kind == "rows"
        return (np.abs(self.behaviour.mean), self.behaviour.spread) if is_rows else None

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self.behaviour.restored()
        self._state_name = self._judged(self.filter.state_name)

    def resume(self, snapshot: Snapshot) -> None:
        self.restore(snapshot)
        self.behaviour.expect_new_clock()

    def _state(self) -> Snapshot:
        return self.filter._state() | {_PREFIX + name: part for name, part in self.behaviour.state().items()}

    def _judged(self, found: str) -> str:
        if not self._judges or found not in (NORMAL, self._abnormal):
            return found
        matters = self.behaviour.lasts or (found != NORMAL and self.behaviour.is_gross)
        return self._abnormal if matters else NORMAL

    def _shares(self, result: Health, state: str, distance: float) -> dict[str, float]:
        """The named states keep theirs."""
        both = result.p[NORMAL] + result.p[self._abnormal]
        share = result.p[self._abnormal] / both if both else 0.0
        share = min(share, _UNSURE * min(distance, 1.0)) if state == NORMAL else max(share, _SURE)
        return result.p | {NORMAL: both * (1 - share), self._abnormal: both * share}

    def _with_conditions(self, result: Health) -> Health:
        def whole(parts: object) -> dict[str, float | None]:
            assert isinstance(parts, dict)
            added = self.behaviour.explained.tolist()
            return {name: part + more for (name, part), more in zip(parts.items(), added, strict=True)}

        return replace(result, estimate=whole(result.estimate), reading=whole(result.reading))

    def _blaming(self, result: Health, strays: list[Stray]) -> Health:
        channels = self._settings.channels
        if self._settings.features.kind == "rows":
            suspects = [channels[stray.feature] for stray in strays]
        else:
            limits = np.zeros(self._features.size)
            limits[[stray.feature for stray in strays]] = [stray.limits for stray in strays]
            suspects = [channels[at] for at in self._features.most_to_blame(limits)] if strays else []
        if not isinstance(self.filter, Sensors):
            return replace(result, suspects=suspects[:MOST_SUSPECTS])
        assert isinstance(result.estimate, dict) and isinstance(result.reading, dict)
        estimates, followed = dict(result.estimate), result.suspects or ()
        for stray in strays:  # the filter has no better idea of one that it still trusts
            name = channels[stray.feature]
            if name not in followed and (reading := result.reading[name]) is not None:
                estimates[name] = reading - stray.size
        if not suspects:
            return replace(result, suspects=[], cause=None)
        cause = "sensor" if self.filter.is_few(len(suspects)) and len(channels) > 2 else "machine"
        return replace(result, suspects=suspects, estimate=estimates, cause=cause)
