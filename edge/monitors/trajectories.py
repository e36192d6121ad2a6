"""`trajectories`: how long is left, judging by the lives of earlier machines?"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from msgspec import Meta

from edge.errors import EdgeError, SettingError
from edge.features import Features, Observations
from edge.kernels import library
from edge.kernels.wear_outline import outline_add
from edge.modelfile import Model
from edge.monitors.base import Evidence, Snapshot
from edge.monitors.fan import Course
from edge.monitors.health_index import HealthIndex
from edge.monitors.life import CLEAR_WEAR, Doubt, Wear, is_renewal, wildest
from edge.monitors.onset import OnsetLaw, Outline, cumulative
from edge.monitors.prognosis import Prognoser, PrognosisSettings, within
from edge.samples import Floats
from edge.settings import Channels

_OUTLIER_SD = 6.0
_FARTHEST_SD = 1e6
_RECENT_READINGS = 8
_UNEVEN_END_MARGIN = 2.0  # uneven lives end at levels far apart, so the next may well outdo the worst


class TrajectoriesSettings(PrognosisSettings, frozen=True, kw_only=True):
    conditions: Channels = ()
    weighting: Literal["loose", "last", "sum"] = "loose"
    library: Annotated[int, Meta(ge=2, le=2000)] = 300
    indices: Annotated[int, Meta(ge=1, le=8)] = 4
    particles: Annotated[int, Meta(ge=256, le=65_536)] = 4096

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.conditions:
            if name in (*self.channels, self.time):
                raise SettingError(
                    "conditions", f"has {name!r}, which is also a channel or the time; list it once"
                )

    @property
    def side_channels(self) -> tuple[str, ...]:
        return self.conditions

    def state_depends_on(self) -> dict[str, Any]:
        return {**super().state_depends_on(), "weighting": self.weighting}

    def fitted_with(self) -> dict[str, Any]:
        own = {"conditions": list(self.conditions), "library": self.library, "indices": self.indices}
        return {**super().fitted_with(), **own}


@dataclass(frozen=True, eq=False)
class Library:
    """The arrays of kernels/library.py."""

    curves: Floats
    progress: Floats
    lengths: Floats
    spreads: Floats
    looseness: Floats

    @classmethod
    def load(cls, model: Model, indices: int) -> Self:
        curves = model.array("curves", None, None, indices)
        found = cls(
            curves,
            model.array("progress", *curves.shape[:2]),
            model.array("lengths", len(curves)),
            model.array("spreads", 3, indices),
            model.array("looseness", library.LOOSENESS_SIZE),
        )
        if curves.shape[1] < 2 or min(found.lengths.min(), found.spreads.min(), found.looseness.min()) <= 0:
            raise EdgeError("the model's lives are not sound; train it again")
        return found

    def weigh(self, bins: Floats, age: float, particles: int, skipped: int = -1) -> tuple[Floats, Floats]:
        """Remaining lives in rising order, and their log weights.

        The particles crowd toward short lives, where precision counts, and are weighed down to match.
        """
        grid = (np.arange(particles) + 0.5) / particles
        remaining = max(2 * self.lengths.max() - age, 0.5 * self.lengths.max()) * grid**2
        log_weights = np.empty(particles)
        library.weigh_loosely(
            self.curves,
            self.progress,
            self.lengths,
            self.spreads,
            self.looseness,
            bins,
            age,
            skipped,
            remaining,
            log_weights,
        )
        return remaining, log_weights + np.log(grid)


class Trajectories(Prognoser):
    settings_type = TrajectoriesSettings
    needs_model = True
    kernels = (library.file_reading, library.weigh_loosely, library.weigh_plainly, outline_add)

    def __init__(self, settings: TrajectoriesSettings, features: Features, model: Model | None) -> None:
        assert model is not None
        self._settings = settings
        self._index = HealthIndex(model, features.size, len(settings.conditions))
        size = self._index.size
        super().__init__(settings, size)
        self.library = Library.load(model, size)
        self._levels = model.array("calibration", 2, None)  # shares asked for, and those that deliver them
        self._wear_axis = model.array("wear_axis", size + 1)  # an offset, then a weight for each index
        self._worst_end, self._wear_noise, self._counts_from_new = model.array("summary", 3)
        self._bins = np.zeros((library.BINS, library.INDICES + size))
        self._width = np.zeros(1)
        self.totals = np.zeros(len(self.library.lengths))  # the paper's log weights
        self._last, self._mean = np.zeros(size), np.zeros(size)  # of the indices lately
        self._usual = np.zeros(2)  # the variance of their noise lately, and this life's first wear
        self._maintained = np.zeros(1)
        self._onset = OnsetLaw.load(model) if settings.weighting == "loose" else None
        self._outline = Outline()  # kept only for that law

    def renewed(self) -> None:
        self._maintained[0] = True

    def evidence(self) -> Evidence | None:
        if not self.readings:
            return None
        wear, worst = np.array([self.severity(self._last)]), np.array([self._worst_end])
        return Evidence(("wear",), ("",), wear, worst, None, "the worst of earlier lives")

    def _reading(self, seen: Observations, index: int) -> tuple[Floats | None, bool]:
        indices, whole = self._index.of(seen.values[index], None if seen.side is None else seen.side[index])
        return (None if indices is None else np.clip(indices, -_FARTHEST_SD, _FARTHEST_SD)), whole

    def take(self, age: float, reading: Floats) -> Doubt | bool:
        last, mean, (noise, first_wear) = self._last, self._mean, self._usual.tolist()
        step, noise = reading - last, 2 * max(noise, 1.0)
        worsening = float(step @ self._wear_axis[1:])
        recovered = self.severity(mean) - self.severity(reading)
        if (
            (
                self._onset or worsening < -3 * self._wear_noise * noise**0.5
            )  # their noise is mostly in their ends
            and is_renewal(recovered, self.severity(mean) - first_wear)
            and self.severity(reading) <= self._as_new()
        ):
            return Doubt.RENEWAL
        if step @ step > _OUTLIER_SD**2 * noise * len(step):
            return Doubt.WORSE if worsening > 0 else Doubt.BETTER
        self._file(age, reading)
        return False

    def glitch(self, readings: Floats) -> int | None:
        return wildest(np.abs(readings - self.library.curves[:, 0].mean(axis=0)).max(axis=1), 3 * _OUTLIER_SD)

    def begin_life(self, time: float, readings: Floats, renewal: bool) -> float:
        self._bins[:] = self._outline.state[:] = 0
        self._width[0] = self.library.lengths.min() / 1024
        self.totals[:] = -math.inf
        self._usual[:] = 0.0, self.severity(readings.mean(axis=0))
        # A counter of cycles since new tells the age of a machine that was not watched from the start.
        told = self._counts_from_new and not (renewal or self._maintained[0])
        return 0.0 if told and 0 <= time < self.library.lengths.max() else time

    def take_held(self, ages: Floats, readings: Floats) -> None:
        self._last[:] = self._mean[:] = readings.mean(axis=0)
        for age, reading in zip(ages.tolist(), readings, strict=True):
            self._file(age, reading)

    def _file(self, age: float, reading: Floats) -> None:
        library.file_reading(self._bins, self._width, age, reading)
        if (weighting := self._settings.weighting) != "loose":
            library.weigh_plainly(
                self.library.curves, self.library.lengths, age, reading, weighting == "sum", self.totals
            )
        if self._onset:
            self._outline.add(age, self.severity(reading))
        step = reading - self._last
        self._last[:] = reading
        self._mean += (reading - self._mean) / _RECENT_READINGS
        self._usual[0] += (step @ step / (2 * len(step)) - self._usual[0]) / _RECENT_READINGS

    def severity(self, reading: Any) -> float:
        return float(self._wear_axis[0] + reading @ self._wear_axis[1:])

    def standing(self) -> Wear:
        noise, first_wear = self._usual.tolist()
        noise = self._wear_noise * (2 * max(noise, 1.0)) ** 0.5
        return Wear(first_wear, self.severity(self._mean), 1.0, noise, self._as_new())

    def _as_new(self) -> float:
        return (
            self._outline.as_new(*self._onset.scale(self._outline), uneven=True) if self._onset else math.inf
        )

    def _shows_wear(self) -> bool:
        return not self._onset or self._outline.is_past_onset(*self._onset.scale(self._outline))

    def has_worn(self, first: Floats, reading: Any) -> bool:
        return self.severity(reading) - self.severity(first) > CLEAR_WEAR

    def wear(self) -> float:
        """There is no limit, so a machine has failed once it is worse than any earlier one ever was."""
        return self.severity(self._mean) / self._worst_end / (_UNEVEN_END_MARGIN if self._onset else 1.0)

    def remaining(self, shares: list[float], horizon: float | None) -> list[float]:
        if self._onset:
            return within(self._onset.forecast(self._outline, shares), horizon)
        if self._settings.weighting == "loose":
            remaining, log_weights = self.library.weigh(self._bins, self.age, self._settings.particles)
            shares = np.interp(shares, *self._levels).tolist()
        else:
            order = np.argsort(self.library.lengths)
            remaining = np.maximum(self.library.lengths[order] - self.age, 0)
            log_weights = np.where((remaining > 0) | (remaining[-1] == 0), self.totals[order], -math.inf)
        return within(np.interp(shares, cumulative(log_weights), remaining), horizon)

    def _course(self) -> Course:
        """Wear is 1 where a typical life ended. A machine that is past that is drawn toward the worst."""
        bins = self._bins[self._bins[:, library.COUNT] > 0]
        ages, wears = (
            bins[:, library.AGE],
            self._wear_axis[0] + bins[:, library.INDICES :] @ self._wear_axis[1:],
        )
        level = self._outline.level if self._onset else self.severity(self._mean)
        rate = (wears[-1] - wears[-3:][0]) / (ages[-1] - ages[-3:][0]) if len(ages) > 1 else 0.0
        return Course(
            "wear", 1.0 if level < 1 else max(self._worst_end, level + 0.05), ages, wears, level, rate
        )

    def life_arrays(self) -> Snapshot:
        own = {"bins": self._bins, "width": self._width, "totals": self.totals, "last": self._last}
        return {
            **own,
            "mean": self._mean,
            "usual": self._usual,
            "maintained": self._maintained,
        } | ({"outline": self._outline.state} if self._onset else {})
