"""`sensors`: what should each sensor read, and which one is off?"""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from edge.errors import EdgeError, SettingError
from edge.features import Features, Observations
from edge.kernels import ssar, suspects
from edge.modelfile import Model
from edge.monitors.base import LEARNING, NORMAL, OFF, Evidence, Monitor, Snapshot, is_healthy
from edge.monitors.baseline import BaselineSettings
from edge.monitors.lessons import Lesson, offset_of, offsets_in
from edge.monitors.results import Health, quality_of
from edge.samples import Floats, usable
from edge.settings import Positive, Text

DEVIATING = "deviating"
MOST_SENSORS = 64
MOST_MODES = 12

_FAR_SD = 5.0
_FARTHEST_SD = 1e4
_LESSON_READINGS = 32
_ORDINARY = 3.0  # squared distance from a mode, for each sensor
_GAP_STEPS = 10  # usual steps, after which the last reading says nothing about this one
_PRESENT, _STOPPED, _STARTED, _LAST_TIME, _USUAL_STEP, _DISTANCE, _STRANGE = range(7)


class SensorsSettings(BaselineSettings, frozen=True, kw_only=True):
    modes: Annotated[int, Meta(ge=1, le=MOST_MODES)] | None = None
    stacked: bool = False
    transition_mode: bool | Text = False
    cross_check: bool = True
    iterations: Annotated[int, Meta(ge=1, le=50)] = 3
    tolerance: Positive = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features.kind != "rows":
            raise SettingError("features", "is set, but this kind estimates the readings themselves")
        if len(self.channels) > MOST_SENSORS:
            raise SettingError(
                "channels", f"has {len(self.channels)} names; this kind takes at most {MOST_SENSORS}"
            )

    @property
    def fewest_vectors(self) -> int:
        return max(50, 10 * len(self.channels), super().fewest_vectors)

    @property
    def adapts(self) -> bool:
        return self.cross_check

    @property
    def limit_factor(self) -> float:
        return self.tolerance

    @property
    def figure_names(self) -> tuple[str, ...]:
        return ("distance",)

    def fitted_with(self) -> dict[str, Any]:
        own = {"modes": self.modes, "stacked": self.stacked, "transition_mode": self.transition_mode}
        return {**super().fitted_with(), **own}


class Sensors(Monitor):
    settings_type = SensorsSettings
    topic = "health"
    needs_model = True
    why_no_accept = ""
    kernels = (suspects.cross_check, ssar.ssar_step, suspects.settle)

    def __init__(self, settings: SensorsSettings, features: Features, model: Model | None) -> None:
        assert model is not None
        self._settings = settings
        self._modes = model.labels
        d, modes = features.size, len(model.labels)
        size = 2 * d if settings.stacked else d
        self.offset, self.unit, self._floors = model.array("scaling", 3, d)
        self._centres = model.array("centres", modes, size)
        stationary, transition, innovation = model.array("laws", 3, modes, size, size)
        self._laws = np.stack(
            [stationary, transition, transition.transpose(0, 2, 1), innovation], axis=1
        ).copy()
        self._switches = model.array("switches", modes, modes)
        self._shares = model.array("shares", modes)
        self._mixture = (
            self._centres[:, :d].copy(),
            model.array("precisions", modes, d, d),
            model.array("peaks", modes),
        )
        self._limits = np.zeros((suspects.LIMIT_ROWS, d))
        self._limits[: suspects.MODEL_ROWS] = model.array("limits", suspects.MODEL_ROWS, d)
        self._limits[suspects.TAILS] = model.array("tails", 1) if "tails" in model.arrays else 0.0
        if min(self.unit.min(), self._floors.min(), self._shares.min(), self._limits[:2].min()) <= 0:
            raise EdgeError("the model's scales are not positive; train it again")
        self._limits[[suspects.DRIFT_LIMIT, suspects.JUMP_LIMIT, suspects.STEP_LIMIT]] *= settings.tolerance
        self._strange = model.array("strange", 1)[0] * settings.tolerance**2
        self._gates = self._limits[suspects.JUMP_LIMIT] * settings.cross_check
        self._few = max(d // 3, 1)
        self._most = min(max(d // 2, self._few + 1), max(d - 1, 1))

        self._belief = self._shares.copy(), self._centres.copy(), stationary.copy()
        self.sensors = np.zeros((ssar.SENSOR_ROWS, d))
        self.sensors[ssar.THETA] = self._floors
        self.ledger = np.zeros((suspects.LEDGER_ROWS, d))
        self.ledger[suspects.LAST] = np.nan
        self._now = np.zeros(7)
        self._reading, self._trusted = np.zeros(d), np.zeros(d)
        self._offsets = np.zeros(
            (1, d)
        )  # that a person has called normal, in the model's units. The first is 0
        self._offset = self._offsets[0]  # in use
        self._check_work = np.zeros((modes, d, d)), np.zeros(modes), np.zeros((3, modes, d))
        self._filter_work = (
            np.zeros((2, 2 * modes)),
            np.zeros((2 * modes, 3, d)),
            np.zeros((2 * modes + 1, d, d)),
            np.zeros((2, size, size)),
            np.zeros((2, size)),
        )

    @property
    def distance(self) -> float:
        """Of the trusted readings from the nearest mode: squared, and for each sensor."""
        return float(self._now[_DISTANCE])

    @property
    def states(self) -> tuple[str, ...]:
        return NORMAL, DEVIATING

    @property
    def stopped(self) -> bool:
        return bool(self._now[_STOPPED])

    def step(self, seen: Observations) -> tuple[int, bool]:
        before = self.state_name
        readings = np.maximum(
            np.minimum((seen.values - self.offset) / self.unit, _FARTHEST_SD), -_FARTHEST_SD
        )
        readings[~usable(seen.values)] = np.nan
        for index, stopped in enumerate(self._settings.each_stopped(seen)):
            self._now[_STOPPED] = stopped
            if not stopped:
                self._observe(readings[index], float(seen.times[index]))
            if self.state_name != before:
                return index + 1, True
        return len(seen), False

    def result(self) -> Health:
        state, channels = self.state_name, self._settings.channels
        watching = state in (NORMAL, DEVIATING)
        named = self._named() if watching else []
        machine = state == DEVIATING and (not self.is_few(len(named)) or self._is_strange())
        if machine:
            named = self._with_farthest(named)
        estimates = ((self.ledger[suspects.ESTIMATE] + self._offset) * self.unit + self.offset).tolist()
        readings = (self._reading * self.unit + self.offset).tolist()
        # How near the limit the worst sensor is, on the side of a half that agrees with the verdict.
        score = float(np.fmax.reduce(self.ledger[suspects.SCORE], initial=0.0))
        p = 1 / (1 + math.exp(min(8 * (1 - score**2), 50)))
        p = max(p, 0.9) if state == DEVIATING else min(p, 0.49)
        return Health(
            state=state,
            quality="good" if state == OFF else quality_of(int(self._now[_PRESENT]), len(channels)),
            p={NORMAL: 0.0, DEVIATING: 0.0, OFF: 1.0} if state == OFF else {NORMAL: 1 - p, DEVIATING: p},
            estimate=dict(zip(channels, estimates, strict=True)) if watching else dict.fromkeys(channels),
            reading=dict(zip(channels, readings, strict=True)) if watching else dict.fromkeys(channels),
            suspects=[channels[at] for at in named],
            cause="machine" if machine else "sensor" if named else None,
            mode=self._modes[self._belief[0].argmax()] if watching else None,
            distance=min(score, _FARTHEST_SD) if watching else None,
        )

    def evidence(self) -> Evidence | None:
        """Each reading, beside what the other trusted sensors say of it."""
        if self.state_name not in (NORMAL, DEVIATING):
            return None
        channels, readings = self._settings.channels, self._reading * self.unit + self.offset
        residual, variance = self.ledger[[suspects.RESIDUAL, suspects.RESIDUAL_VARIANCE]]
        return Evidence(
            channels, channels, readings, readings - residual * self.unit, variance**0.5 * self.unit
        )

    def figures(self) -> dict[str, float]:
        distance = self.result().distance
        return {"distance": distance if isinstance(distance, float) and self._now[_PRESENT] else math.nan}

    def draw_lesson(self, label: str, recent: Observations) -> Lesson:
        """The fewest sensors are moved that leave the rest in a mode that it knows."""
        if not is_healthy(label):
            raise EdgeError("only a `states` monitor or a classifier has faults to name")
        centres, precisions, _ = self._mixture
        readings = (recent.values[-_LESSON_READINGS:] - self.offset) / self.unit
        residuals, covariances = np.median(readings, axis=0) - centres, np.linalg.inv(precisions)
        moved = np.isin(np.arange(len(self.unit)), self._named()) | (self._offset != 0)
        offsets = np.array([offset_of(*mode, moved) for mode in zip(residuals, covariances, strict=True)])
        left = np.einsum("mi,mij,mj->m", residuals - offsets, precisions, residuals - offsets)
        if moved.any() and left.min() < _ORDINARY * len(moved):
            mode = left.argmin()  # the load may swing, so each reading is set against its own others
            each = [offset_of(row, covariances[mode], moved) for row in readings - centres[mode]]
            return Lesson(NORMAL, {"sensors": np.median(each, axis=0)})
        nearest = np.einsum("mi,mij,mj->m", residuals, precisions, residuals).argmin()
        return Lesson(NORMAL, {"sensors": readings.mean(axis=0) - centres[nearest]})

    def know(self, lessons: tuple[Lesson, ...]) -> None:
        self._offsets = np.vstack([self._offsets[0], offsets_in(lessons, "sensors", len(self.unit))])
        self._choose_offset()

    def taught(self, lesson: Lesson) -> None:
        self.sensors[:] = self.ledger[:] = self._now[_STRANGE] = 0.0
        self.sensors[ssar.THETA] = self._floors
        self.ledger[suspects.ESTIMATE] = np.nan_to_num(self._reading - self._offset)
        self._forget_the_past()

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._choose_offset()

    def _choose_offset(self) -> None:
        """That which brings the latest reading nearest to any mode."""
        centres, precisions, _ = self._mixture
        present = ~np.isnan(self._reading)
        if not present.all():
            precisions = np.linalg.inv(np.linalg.inv(precisions)[:, present][:, :, present])
        residuals = (self._reading - self._offsets[:, None] - centres)[..., present]
        distances = np.einsum("kmi,mij,kmj->km", residuals, precisions, residuals)
        self._offset = self._offsets[distances.min(axis=1).argmin()]

    def _forget_the_past(self) -> None:
        priors = self._shares, self._centres, self._laws[:, ssar.STATIONARY]
        for belief, prior in zip(self._belief, priors, strict=True):
            belief[:] = prior
        self.ledger[suspects.LAST] = np.nan

    def _with_farthest(self, named: list[int]) -> list[int]:
        """Sensors that are all far out doubt one another, and so the cross-check blames few or none."""
        far = np.abs(self._reading - self._offset)
        least = 0.5 * np.nanmax(far)
        if named:
            least = max(least, _FAR_SD) if self._limits[suspects.TAILS].any() else math.inf
        return named + [at for at in np.flatnonzero(far >= least).tolist() if at not in named]

    def is_few(self, suspects: int) -> bool:
        """More point to the machine."""
        return suspects <= self._few

    def without_dead(self, values: Floats, activity: Floats) -> Floats:
        """A reading is never flat."""
        return values

    def usual_activity(self) -> tuple[Floats, Floats]:
        return np.abs(self.offset), self.unit

    def _named(self) -> list[int]:
        confirm = self._settings.confirm
        return [at for at, times in enumerate(self.ledger[suspects.DISTRUSTED].tolist()) if times >= confirm]

    def _is_strange(self) -> bool:
        return bool(self._now[_STRANGE] >= self._settings.confirm)

    @property
    def state_name(self) -> str:
        if self._now[_STOPPED] or not self._now[_STARTED]:
            return OFF if self._now[_STOPPED] else LEARNING
        return DEVIATING if self._named() or self._is_strange() else NORMAL

    def _observe(self, reading: Floats, time: float) -> None:
        now = self._now
        now[_PRESENT] = present = len(reading) - np.count_nonzero(np.isnan(reading))
        if not present:
            return
        self._reading[:] = reading
        if len(self._offsets) > 1:
            self._choose_offset()
            reading = reading - self._offset
        self._mind_the_gap(time)
        now[_DISTANCE] = suspects.cross_check(
            reading, *self._mixture, self._limits, self._most, self.ledger, *self._check_work, self._trusted
        )
        now[_STRANGE] = now[_STRANGE] + 1 if now[_DISTANCE] > self._strange else 0
        checked = self._settings.cross_check
        ssar.ssar_step(
            self._trusted if checked else reading,
            self._centres,
            self._laws,
            self._switches,
            self._floors,
            self._gates,
            self._settings.iterations,
            *self._belief,
            self.sensors,
            *self._filter_work,
        )
        suspects.settle(reading, self.sensors, self._limits, self._most, self.ledger)
        if not checked:
            self.ledger[suspects.ESTIMATE] = self.sensors[ssar.ESTIMATE]

    def _mind_the_gap(self, time: float) -> None:
        now = self._now
        step = time - now[_LAST_TIME] if now[_STARTED] else math.nan
        if step > max(_GAP_STEPS * now[_USUAL_STEP], 1.0) and now[_USUAL_STEP]:
            self._forget_the_past()
        if step > 0:
            now[_USUAL_STEP] = max(min(step, 2 * now[_USUAL_STEP] or step), 0.9 * now[_USUAL_STEP])
        now[_STARTED], now[_LAST_TIME] = True, time

    def _state(self) -> Snapshot:
        belief = dict(zip(("p", "means", "covariances"), self._belief, strict=True))
        return {
            **belief,
            "sensors": self.sensors,
            "ledger": self.ledger,
            "reading": self._reading,
            "now": self._now,
        }
