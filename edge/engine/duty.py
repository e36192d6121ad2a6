"""How fast a machine has lately used up its life, which turns a remaining life into a date."""

import math

from msgspec.structs import replace

from edge.alarms.record import Usage
from edge.monitors.results import Prognosis
from edge.settings import SECONDS
from edge.verdicts import FIRST_DATE_S

_MEMORY_S = 28 * 86_400.0  # long enough that a weekend does not move the date much
_STRETCH_S = 3600.0  # the sums are brought up to date this often, so that they seldom need saving
_FEWEST_S = 86_400.0  # before a count of cycles or the like says anything of a rate
_TOO_FAST = 1.5  # times the clock. A count of hours that does this has jumped, or is being replayed
_FURTHEST_S = 100 * 365.25 * 86_400


class Duty:
    def __init__(self, unit: str, counts_itself: bool, usage: Usage | None) -> None:
        """`counts_itself`: the life is in running hours by the monitor's own clock, and not by a channel."""
        self.usage = usage
        self._flat_out = 1 / SECONDS[unit] if unit in SECONDS else math.inf  # in the unit, a second
        self._counts_itself = counts_itself

    def dated(self, result: Prognosis, used: float, utc_s: float) -> Prognosis:
        """`used` is the monitor's count of hours or cycles at that time."""
        rate = self._rate(used, utc_s) if utc_s > FIRST_DATE_S and math.isfinite(used) else 0.0

        def date(life: float | None) -> int | None:
            if life is None or not rate or life / rate > _FURTHEST_S:
                return None
            return 60_000 * math.floor((utc_s + life / rate) / 60)

        return replace(result, rul_date=date(result.rul), jitp_date=date(result.jitp))

    def _rate(self, used: float, utc_s: float) -> float:
        """0 while it is not known."""
        usage = self.usage = self.usage or Usage(utc_s, used)
        span_s, gain = utc_s - usage.at_s, used - usage.count
        jumped = span_s < 0 or gain < 0 or gain > _TOO_FAST * self._flat_out * (span_s + _STRETCH_S)
        span_s, gain = (0.0, 0.0) if jumped else (span_s, gain)
        kept = math.exp(-span_s / _MEMORY_S)
        total_s, total = kept * usage.seconds + span_s, kept * usage.used + gain
        if jumped or span_s >= _STRETCH_S:
            self.usage = Usage(utc_s, used, total_s, total)
        if self._counts_itself and total_s < _STRETCH_S:
            return self._flat_out
        if not self._counts_itself and total_s < _FEWEST_S:
            return 0.0
        return min(total / total_s, self._flat_out)
