"""UTC, as the engine's driver last gave it. Dates come from here, and no duration but a shelf's."""


class UtcClock:
    def __init__(self) -> None:
        self._epoch_s = 0.0

    def set(self, now: float, utc_s: float) -> None:
        self._epoch_s = utc_s - now

    def at(self, now: float) -> float:
        return self._epoch_s + now
