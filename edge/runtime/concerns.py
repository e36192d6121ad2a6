"""What one monitor's result asks of people: a verdict, and a sentence that says why."""

import math
from typing import NamedTuple

from edge.engine.pipeline import Pipeline
from edge.errors import SettingError, suggest
from edge.monitors.base import LEARNING, OFF, is_healthy
from edge.monitors.prognosis import DEGRADING, FAILED, Prognoser
from edge.monitors.sensors import DEVIATING
from edge.monitors.states import UNKNOWN
from edge.mqtt.messages import Fields as Result
from edge.verdicts import NO_DATA, VERDICTS, life_text

OK, WATCH, MAINTAIN, ACT = range(4)  # places in VERDICTS

# Unless the config gives lives: the share of the whole life that is left before `jitp`, for each verdict.
_SHARES_LEFT = (0.25, 0.1, 0.02)
_HEALTHY_CLASSES = ("ok", "good", "healthy")


class Concern(NamedTuple):
    level: int
    why: str = ""


def check_alarm(pipeline: Pipeline) -> None:
    alarm, monitor = pipeline.settings.alarm, pipeline.monitor
    if not isinstance(monitor, Prognoser) and any(limit is not None for limit in alarm.limits):
        raise SettingError("alarm", "sets a remaining life, which only a prognosis has; see alarm.states")
    # A model that is learnt afresh loses its named faults, and that must not keep the daemon from starting.
    for state in () if pipeline.settings.learns else alarm.states:
        if state not in monitor.states:
            raise SettingError(f"alarm.states.{state}", f"is not a state; {suggest(state, monitor.states)}")


class Judge:
    def __init__(self, name: str, pipeline: Pipeline) -> None:
        self._name, self._pipeline, self._alarm = name, pipeline, pipeline.settings.alarm
        states = pipeline.monitor.states
        classes = _HEALTHY_CLASSES if pipeline.settings.label_codes else ()
        healthy = [state for state in states if is_healthy(state, classes)] or states[:1]
        self._levels = (
            dict.fromkeys(states, ACT)
            | {UNKNOWN: MAINTAIN, DEVIATING: MAINTAIN}
            | dict.fromkeys((*healthy, OFF, LEARNING), OK)
            | {state: VERDICTS.index(verdict) for state, verdict in self._alarm.states.items()}
        )

    def __call__(self, result: Result, held: Concern) -> Concern | None:
        """None if the result says nothing about the machine. `held` is let go only by a clear margin."""
        if result["quality"] in NO_DATA or self._pipeline.monitor.stopped:
            return None
        return self._of_life(result, held) if "outlook" in result else self._of_state(result, held)

    def _of_state(self, result: Result, held: Concern) -> Concern:
        state = result["state"]
        level = self._levels[state]
        if result.get("cause") == "sensor" and state not in self._alarm.states:
            level = WATCH
        if level == OK:
            doubt = sum(p for name, p in result["p"].items() if self._levels[name] != OK)
            return held if state != LEARNING and doubt > 0.5 - self._alarm.hysteresis else Concern(OK)
        suspects = result.get("suspects", [])
        mostly = f", mostly in {_and(suspects[:3])}" if suspects else ""
        if result.get("cause") == "sensor":
            first = suspects[0]
            reads = (
                f"{result['reading'][first]:.4g}" if math.isfinite(result["reading"][first]) else "nothing"
            )
            why = f"Check sensor {first}, which reads {reads} and should read {result['estimate'][first]:.4g}"
            return Concern(level, why + (f", and {_and(suspects[1:])} too" if suspects[1:] else ""))
        if state in (UNKNOWN, DEVIATING):
            return Concern(
                level, f"Monitor {self._name} sees behaviour unlike any that it has learnt{mostly}"
            )
        return Concern(level, f"Monitor {self._name} recognises {state}")

    def _of_life(self, result: Result, held: Concern) -> Concern:
        monitor = self._pipeline.monitor
        assert isinstance(monitor, Prognoser)
        if result["outlook"] == FAILED:
            return Concern(ACT, f"Monitor {self._name} finds that no life is left")
        if (left := result["jitp"]) is None:
            return Concern(OK)
        limits: tuple[float | None, ...] = self._alarm.limits
        if all(limit is None for limit in limits):
            limits = tuple(
                share * (monitor.age + left) for share in _SHARES_LEFT if result["outlook"] == DEGRADING
            )
        reached = [
            level
            for level, limit in enumerate(limits, WATCH)
            if limit is not None and left <= limit * (1 + self._alarm.hysteresis * (level <= held.level))
        ]
        if not reached:
            return Concern(OK)
        soonest = life_text(left, result["unit"])
        if result["rul"] is None:
            return Concern(max(reached), f"Monitor {self._name} sees a risk of failure within {soonest}")
        likely = life_text(result["rul"], result["unit"])
        return Concern(
            max(reached), f"Monitor {self._name} expects failure in about {likely}; plan for {soonest}"
        )


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
