"""An on-delay and an off-delay for one condition."""

import math

# While a condition is absent, its on-delay runs back at this share of the speed. So a fault that flickers adds
# up if it is there for over a ninth of the time, and rarer blips never do.
_RUN_BACK = 1 / 8
_ROUNDING_S = 1e-4


class Delay:
    __slots__ = ("_wanted", "on", "run_s")

    def __init__(self, on: bool = False, run_s: float = 0.0) -> None:
        self.on = on
        self.run_s = run_s  # toward the other side
        self._wanted: bool | None = None

    @property
    def running(self) -> bool:
        return self._wanted is not None and self._wanted != self.on

    def want(self, wanted: bool | None) -> None:
        """None, for no evidence, pauses it. An off-delay starts again whenever the condition is back."""
        self._wanted = wanted
        if wanted and self.on:
            self.run_s = 0.0

    def due_in(self, on_s: float, off_s: float) -> float:
        return max((off_s if self.on else on_s) - self.run_s, 0.0) if self.running else math.inf

    def run(self, seconds: float, on_s: float, off_s: float) -> bool:
        """True if it has changed sides."""
        if not self.running:
            if self._wanted is False:
                self.run_s = max(self.run_s - _RUN_BACK * seconds, 0.0)
            return False
        self.run_s += seconds
        if self.due_in(on_s, off_s) > _ROUNDING_S:
            return False
        self.on, self.run_s = not self.on, 0.0
        return True
