"""What one result says of the machine: a verdict, its cause, and a sentence."""

import math

import numpy as np
from msgspec import Struct

from edge.errors import SettingError, suggest
from edge.monitors import Monitor, MonitorSettings
from edge.monitors.base import LEARNING, OFF, is_healthy
from edge.monitors.prognosis import DEGRADING, FAILED, Prognoser
from edge.monitors.results import Health, Prognosis, Result
from edge.monitors.sensors import DEVIATING
from edge.monitors.states import UNKNOWN
from edge.verdicts import (
    ACT,
    FIRST_DATE_S,
    MAINTAIN,
    NO_DATA,
    OK,
    VERDICTS,
    WATCH,
    Cause,
    and_list,
    life_text,
)
from edge.wording import Wording

MOST_SUSPECTS = 64

# Unless the config gives lives: the share of the whole life that is left before `jitp`, for each verdict.
_SHARES_LEFT = (0.25, 0.1, 0.02)
_FIRST_DATE_MS = 1000 * FIRST_DATE_S
_HEALTHY_CLASSES = ("ok", "good", "healthy")


class Finding(Struct, frozen=True):
    level: int = OK  # a place in VERDICTS
    why: str = ""
    cause: Cause = "machine"
    suspects: tuple[str, ...] = ()


NOTHING = Finding()


def check_alarm(settings: MonitorSettings, monitor: Monitor) -> None:
    alarm = settings.alarm
    if not isinstance(monitor, Prognoser) and any(limit is not None for limit in alarm.limits):
        raise SettingError("alarm", "sets a remaining life, which only a prognosis has; see alarm.states")
    # A model that is learnt afresh loses its named faults, and that must not keep the daemon from starting.
    for state in () if settings.learns else alarm.states:
        if state not in monitor.states:
            raise SettingError(f"alarm.states.{state}", f"is not a state; {suggest(state, monitor.states)}")


class Rules:
    def __init__(self, name: str, settings: MonitorSettings, monitor: Monitor) -> None:
        self._name, self._monitor, self._alarm = name, monitor, settings.alarm
        self._wording = Wording()
        self._channels = settings.channels[:MOST_SUSPECTS]
        classes = _HEALTHY_CLASSES if settings.label_codes else ()
        healthy = [state for state in monitor.states if is_healthy(state, classes)] or monitor.states[:1]
        self._levels = (
            dict.fromkeys(monitor.states, ACT)
            | {UNKNOWN: MAINTAIN, DEVIATING: MAINTAIN}
            | dict.fromkeys((*healthy, OFF, LEARNING), OK)
            | {state: VERDICTS.index(verdict) for state, verdict in self._alarm.states.items()}
        )

    def assess(self, result: Result, standing: Finding) -> Finding | None:
        """None if the result is no evidence either way. What is `standing` is let go only by a clear margin."""
        if result.quality in NO_DATA or result.headline == LEARNING:
            return None
        if self._monitor.stopped or self._monitor.undecided:
            return None
        if (own := self._monitor.judgement(self._wording, standing.level)) is not None:
            why = f"{own.what}. {own.next_step}"
            return Finding(own.level, why, "machine", own.suspects) if own.level else NOTHING
        return self._of_state(result, standing) if type(result) is Health else self._of_life(result, standing)

    def _of_state(self, result: Health, standing: Finding) -> Finding:
        state, level = result.state, self._levels[result.state]
        if result.cause == "sensor" and state not in self._alarm.states:
            level = WATCH
        if level == OK:
            if not standing.level:
                return NOTHING
            doubt = sum(p for name, p in result.p.items() if self._levels[name] != OK)
            return standing if doubt > 0.5 - self._alarm.hysteresis else NOTHING
        suspects = tuple(result.suspects or ())
        if suspects and isinstance(result.drift, float) and isinstance(result.drift_since, int):
            why = _drifting(suspects, result.drift, result.drift_since)
            return Finding(level, why, "sensor" if result.cause == "sensor" else "machine", suspects)
        if result.cause == "sensor":
            return Finding(level, _check_sensor(result, suspects), "sensor", suspects)
        if state not in (UNKNOWN, DEVIATING):
            return Finding(level, f"Monitor {self._name} recognises {state}")
        mostly = f", mostly in {and_list(suspects[:3])}" if suspects else ""
        why = f"Monitor {self._name} sees behaviour unlike any that it has learnt{mostly}"
        return Finding(level, why, "machine", suspects)

    def _of_life(self, result: Result, standing: Finding) -> Finding:
        assert isinstance(result, Prognosis) and isinstance(self._monitor, Prognoser)
        if result.outlook == FAILED:
            return Finding(ACT, f"Monitor {self._name} finds that no life is left", "machine", self._channels)
        if (left := result.jitp) is None:
            return NOTHING
        limits: tuple[float | None, ...] = self._alarm.limits
        if all(limit is None for limit in limits) and result.outlook == DEGRADING:
            limits = tuple(share * (self._monitor.age + left) for share in _SHARES_LEFT)
        level = OK
        for reached, limit in enumerate(limits, WATCH):
            deadband = self._alarm.hysteresis if reached <= standing.level else 0.0
            if limit is not None and left <= limit * (1 + deadband):
                level = reached
        if level == OK:
            return NOTHING
        soonest = life_text(left, result.unit)
        if result.rul is None:
            why = f"sees a risk of failure within {soonest}"
        else:
            why = f"expects failure in about {life_text(result.rul, result.unit)}; plan for {soonest}"
        return Finding(level, f"Monitor {self._name} {why}", "machine", self._channels)


def _drifting(suspects: tuple[str, ...], size: float, since_ms: int) -> str:
    day = np.datetime64(since_ms, "ms").astype("datetime64[D]")
    since = f"since {day}" if since_ms > _FIRST_DATE_MS else "for some time"
    side = "above" if size > 0 else "below"
    why = f"{suspects[0]} is {abs(size):.3g} {side} what is expected, and has been drifting {since}"
    return f"{why}; {and_list(suspects[1:])} too" if suspects[1:] else why


def _check_sensor(result: Health, suspects: tuple[str, ...]) -> str:
    assert result.reading and result.estimate
    first, others = suspects[0], suspects[1:]
    reading = result.reading[first]
    reads = f"{reading:.4g}" if reading is not None and math.isfinite(reading) else "nothing"
    why = f"Check sensor {first}, which reads {reads} and should read {result.estimate[first]:.4g}"
    return f"{why}, and {and_list(others, most=8)} too" if others else why
