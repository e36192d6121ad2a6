"""A failure log, and what notice the alarms gave of each entry."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from edge.analysis.timing import DAY_S, is_date
from edge.backtest.timeline import Episode, Timeline
from edge.errors import EdgeError, listing
from edge.recordings import Dialect
from edge.recordings.log import Entry, read_log

# An alarm warns of a failure if it stands at some time this long before, or a share of a shorter history.
_WINDOW_S, _WINDOW_SHARE = 30 * DAY_S, 0.1


class Outcome(NamedTuple):
    failure: Entry
    watched: bool
    alarm: Episode | None  # the earliest that warned of it
    carried_over: bool  # that was already standing at the failure before

    @property
    def notice_s(self) -> float | None:
        return self.failure.time_s - self.alarm.start_s if self.alarm else None


@dataclass(frozen=True)
class Score:
    window_s: float
    outcomes: list[Outcome]
    idle: list[Episode]  # that led to nothing
    undecided: list[Episode]  # too near the end of the data to tell


class FailureLog:
    def __init__(self, path: Path, dialect: Dialect) -> None:
        self._path = path
        self._entries = sorted(read_log(path, dialect), key=lambda entry: entry.time_s)
        self._machines = list({plain_name(e.machine): e.machine for e in self._entries if e.machine}.values())
        self._used: set[str] = set()

    @property
    def unused(self) -> list[str]:
        """Machines that it names and that were not run."""
        return [name for name in self._machines if name not in self._used]

    def machine_for(self, names: list[str], alone: bool) -> str:
        """What the log calls a machine that goes by these names. It need not match if it is `alone` in both."""
        for name in names:
            for machine in self._machines:
                if plain_name(machine) == plain_name(name):
                    return machine
        if alone and len(self._machines) > 1:
            raise EdgeError(
                f"{self._path} has failures of {listing(self._machines)}, and this machine is called "
                f"{' or '.join(map(repr, names))}; say which it is with --asset"
            )
        return next(iter(self._machines), "") if alone else ""

    def score(self, timeline: Timeline, machine: str, window_s: float | None) -> Score:
        self._used.add(machine)
        failures = [
            entry for entry in self._entries if plain_name(entry.machine) in ("", plain_name(machine))
        ]
        if failures and is_date(failures[0].time_s) != is_date(timeline.start_s):
            dated, other = ("it", "the readings") if is_date(failures[0].time_s) else ("the readings", "it")
            raise EdgeError(f"{self._path}: there are dates in {dated} and none in {other}; see --timestamp")
        window_s = window_s or min(_WINDOW_S, _WINDOW_SHARE * (timeline.end_s - timeline.start_s))
        outcomes, useful, before_s = [], set(), -math.inf
        for failure in failures:
            opens_s = failure.time_s - window_s
            watched = timeline.watched_from_s <= failure.time_s and opens_s <= timeline.end_s
            warnings = [
                e for e in timeline.episodes if watched and e.start_s <= failure.time_s and e.end_s >= opens_s
            ]
            # One that ended before the last failure was about that one.
            warnings = [
                episode for episode in warnings if episode.end_s > before_s or before_s == failure.time_s
            ]
            useful.update(warnings)
            first = warnings[0] if warnings else None
            outcomes.append(
                Outcome(failure, watched, first, bool(first and first.start_s < before_s < failure.time_s))
            )
            before_s = failure.time_s
        rest = [episode for episode in timeline.episodes if episode not in useful]
        late = [episode for episode in rest if episode.end_s > timeline.end_s - window_s]
        return Score(
            window_s,
            outcomes,
            [episode for episode in rest if episode.end_s <= timeline.end_s - window_s],
            late,
        )


def plain_name(name: str) -> str:
    """As people vary it: `Pump 1`, `pump-1`."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())
