"""How often something has been arriving, and so how long a silence is unusual."""

from collections import deque

USUAL_INTERVALS = 3  # a silence of more than so many is unusual
LONGEST_BURST_S = 600.0  # of a sensor that sleeps between bursts; longer ones are shifts


class Cadence:
    def __init__(self) -> None:
        self.last: float | None = None
        self._intervals: deque[float] = deque(maxlen=16)

    def note(self, now: float) -> None:
        if self.last is not None:
            self._intervals.append(now - self.last)
        self.last = now

    @property
    def usual(self) -> float:
        """The second longest of the recent intervals, so that one outage does not count. 0 before any."""
        return sorted(self._intervals)[-2:][0] if self._intervals else 0.0
