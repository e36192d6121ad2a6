"""Messages waiting for the broker's acknowledgement. Bounded, in memory, and thread-safe."""

import threading
from collections import deque
from dataclasses import dataclass, replace

MAX_MESSAGES = 10_000
MAX_BYTES = 4 << 20
# A message that has waited this long is history, and must not pass for news.
LATE_S = 5.0


@dataclass(frozen=True, slots=True)
class Parcel:
    topic: str
    payload: bytes
    made: float  # monotonic time
    worth_keeping: bool  # whether it is still of use once a newer one exists
    retain: bool = True


class Outbox:
    def __init__(self) -> None:
        self.sent = self.dropped = 0
        self._lock = threading.Lock()
        self._live: deque[Parcel] = deque()
        self._history: deque[Parcel] = deque()
        self._in_flight: dict[int, Parcel] = {}
        self._latest: dict[str, Parcel] = {}
        self._bytes = 0

    def counts(self) -> dict[str, int]:
        with self._lock:
            queued = len(self._live) + len(self._history) + len(self._in_flight)
            return {"queued": queued, "sent": self.sent, "dropped": self.dropped}

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    def put(self, parcel: Parcel) -> None:
        """Past the caps, the oldest waiting messages are dropped."""
        with self._lock:
            if parcel.retain:
                self._latest[parcel.topic] = parcel
            self._live.append(parcel)
            self._bytes += len(parcel.payload)
            while len(self._live) + len(self._history) > MAX_MESSAGES or self._bytes > MAX_BYTES:
                self._bytes -= len((self._history or self._live).popleft().payload)
                self.dropped += 1

    def take(self, ticket: int) -> Parcel | None:
        """The next to send. It is kept until `acknowledge(ticket)`."""
        with self._lock:
            if not (self._live or self._history):
                return None
            parcel = self._in_flight[ticket] = (self._live or self._history).popleft()
            self._bytes -= len(parcel.payload)
            return parcel

    def acknowledge(self, ticket: int) -> None:
        with self._lock:
            self.sent += self._in_flight.pop(ticket, None) is not None

    def reconnected(self, now: float) -> None:
        """Queue each topic's present message first, as the broker may have lost it, then the backlog."""
        with self._lock:
            unacknowledged = list(self._in_flight.values())
            self._in_flight.clear()
            self._history.extendleft(parcel for parcel in reversed(unacknowledged) if not parcel.retain)
            waiting = [*(parcel for parcel in unacknowledged if parcel.retain), *self._live]
            fresh = [parcel for parcel in waiting if now - parcel.made < LATE_S]
            for parcel in waiting:
                if now - parcel.made >= LATE_S and parcel.worth_keeping:
                    self._history.append(replace(parcel, topic=f"{parcel.topic}/history", retain=False))
            covered = {parcel.topic for parcel in fresh if parcel is self._latest.get(parcel.topic)}
            self._live = deque(
                [*fresh, *(last for topic, last in self._latest.items() if topic not in covered)]
            )
            self._bytes = sum(len(parcel.payload) for parcel in (*self._live, *self._history))
