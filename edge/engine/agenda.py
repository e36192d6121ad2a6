"""When each asset next needs a turn."""

import heapq
import math
from collections.abc import Iterator

_SPARE_ENTRIES = 64


class Agenda:
    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []  # may hold times that an earlier one has replaced

    @property
    def next_due(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def book(self, name: str, due: float) -> None:
        """An earlier booking stands: a turn that comes too soon costs less than moving it at every reading."""
        if due < self._due.get(name, math.inf):
            self._due[name] = due
            heapq.heappush(self._heap, (due, name))
            if len(self._heap) > 2 * len(self._due) + _SPARE_ENTRIES:
                self._heap = sorted((due, name) for name, due in self._due.items())

    def take(self, now: float) -> Iterator[str]:
        while self._heap and self._heap[0][0] <= now:
            due, name = heapq.heappop(self._heap)
            if self._due.get(name) == due:
                del self._due[name]
                yield name
