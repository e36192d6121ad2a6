"""What monitors that foretell a failure share: their settings, their clock and their message."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from edge.errors import SettingError
from edge.monitors.base import MonitorSettings, Result
from edge.samples import Floats
from edge.settings import Positive, Text

LEARNING, STABLE, DEGRADING, FAILED = "learning", "stable", "degrading", "failed"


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

    def fitted_with(self) -> dict[str, Any]:
        return {**super().fitted_with(), "time": self.time}


class AgeClock:
    """The machine's age at each observation: the `time` channel, or else its running hours."""

    def __init__(self, settings: PrognosisSettings) -> None:
        self._settings = settings
        # The clock at the last two readings, the clock at age 0, and the last reading from before both.
        self.state = np.full(4, math.nan)

    def age(self, time: float, stopped: bool) -> float:
        if self._settings.time is not None or math.isnan(time):
            return time
        earlier, last, zero, stray = self.state.tolist()
        if math.isnan(zero):
            earlier = last = zero = time
        if time < earlier:
            if not time > stray:  # one stray time is passed over
                self.state[3] = time
                return (last - zero) / 3600
            # A second means that the clock was set back. The hours go on, by one usual step.
            zero -= last - stray + (last - earlier)
            earlier = last = stray
        elif time < last:  # the last time was the stray one
            last = earlier
        if stopped:
            zero += time - last
        self.state[:] = last, time, zero, math.nan
        return (time - zero) / 3600


def prognosis(
    settings: PrognosisSettings, quality: str, lives: Floats | None, failed: bool = False
) -> Result:
    """The message for these equally likely remaining lives, in rising order; None while learning."""
    if failed:
        outlook, lives = FAILED, np.zeros(1)
    elif lives is None:
        outlook, lives = LEARNING, np.full(1, math.inf)
    else:
        outlook = DEGRADING if lives[len(lives) // 2] < math.inf else STABLE
    shares = {"rul": 0.5, "rul_lo": 0.05, "rul_hi": 0.95, "jitp": settings.risk}
    quantiles = {name: float(lives[int(share * len(lives))]) for name, share in shares.items()}
    return {
        "outlook": outlook,
        "quality": quality,
        **{name: life if life < math.inf else None for name, life in quantiles.items()},
        "unit": settings.unit or settings.time or "h",
    }
