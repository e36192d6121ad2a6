"""Whether a person has acknowledged an alarm or shelved it, and which of its events are then worth a call.

Neither changes the verdict.
"""

import math

from msgspec import Struct
from msgspec.structs import replace

from edge.alarms.alarm import Alarm, Change
from edge.alarms.clock import UtcClock
from edge.verdicts import VERDICTS, Cause

_SAVED_TO_S = 60.0  # a shelf's time left, so that it seldom needs saving


class Shelf(Struct, frozen=True):
    level: int  # the worst that it covers
    causes: tuple[Cause, ...]
    channels: tuple[str, ...]
    until_s: float  # UTC
    left_s: float  # so that it ends even if the clock has been put back
    told: int  # the level in the last event that was sent
    held_back: int = 0  # events

    def covers(self, change: Change) -> bool:
        is_known = change.cause in self.causes and set(change.suspects) <= set(self.channels)
        return is_known and VERDICTS.index(change.verdict) <= self.level


class AnswerState(Struct, frozen=True, omit_defaults=True):
    acknowledged: bool = False
    shelf: Shelf | None = None


class Answers:
    """A shelf ends when either the engine's clock or UTC says so."""

    def __init__(self, state: AnswerState, clock: UtcClock, now: float) -> None:
        self.acknowledged, self.shelf = state.acknowledged, state.shelf
        self._clock = clock
        self._ends = now + state.shelf.left_s if state.shelf else math.inf

    @property
    def answered(self) -> bool:
        return self.acknowledged or self.shelf is not None

    @property
    def shelf_ends(self) -> float:
        """On the engine's clock."""
        return min(self._ends, self.shelf.until_s - self._clock.at(0.0)) if self.shelf else math.inf

    def state(self, now: float) -> AnswerState:
        if self.shelf is None:
            return AnswerState(self.acknowledged)
        left_s = max(self._ends - now, 0.0)
        left_s = left_s if left_s < _SAVED_TO_S else math.ceil(left_s / _SAVED_TO_S) * _SAVED_TO_S
        return AnswerState(self.acknowledged, replace(self.shelf, left_s=float(left_s)))

    def acknowledge(self) -> None:
        self.acknowledged = True

    def shelve(self, alarm: Alarm, seconds: float, now: float) -> None:
        told, held_back = (self.shelf.told, self.shelf.held_back) if self.shelf else (alarm.level, 0)
        self.shelf = Shelf(
            alarm.level, *alarm.known(), self._clock.at(now) + seconds, seconds, told, held_back
        )
        self._ends = now + seconds

    def end_shelf(self) -> Shelf | None:
        shelf, self.shelf, self._ends, self.acknowledged = self.shelf, None, math.inf, False
        return shelf

    def sift(self, change: Change) -> tuple[Change | None, Shelf | None]:
        """The event to send, if any, and the shelf that has given way to it, if one has."""
        shelf, level = self.shelf, VERDICTS.index(change.verdict)
        self.acknowledged &= change.event == "clear" and bool(level)
        if shelf is None:
            return change, None
        as_told = replace(change, was=VERDICTS[shelf.told])
        if change.event == "raise" and not shelf.covers(change):
            return as_told, self.end_shelf()
        if change.event == "clear" and level < shelf.told:
            self.shelf = replace(shelf, told=level)
            return as_told, None
        self.shelf = replace(shelf, held_back=shelf.held_back + 1)
        return None, None
