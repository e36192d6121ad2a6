"""Commands from the broker, held for a moment to make sure that they were not published as retained.

A broker clears the retain flag on a message that it passes straight on. So each command's topic is
subscribed to again, which makes the broker send whatever it has retained there, flagged this time.
"""

import threading
from collections import deque
from dataclasses import dataclass

MAX_COMMAND_BYTES = 4096
MAX_WAITING = 64

_MOST_REMEMBERED = 256  # retained commands; past this, one may be refused twice
_SETTLE_S = 0.3  # after the broker has acknowledged the subscription


@dataclass(slots=True)
class Command:
    topic: str
    payload: bytes
    retained: bool
    due: float | None  # monotonic; None until the subscription is acknowledged

    @property
    def asset(self) -> str:
        return self.topic.split("/")[-3]

    @property
    def monitor(self) -> str:
        return self.topic.split("/")[-2]


class CommandQueue:
    def __init__(self) -> None:
        self.dropped = 0
        self._waiting: deque[Command] = deque()
        self._refused: dict[str, bytes] = {}  # the retained payload on each topic
        self._lock = threading.Lock()

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """True if the topic should now be subscribed to again."""
        with self._lock:
            if retained:
                same = [
                    command
                    for command in self._waiting
                    if (command.topic, command.payload) == (topic, payload)
                ]
                for command in same:
                    command.retained = True
                known, self._refused[topic] = self._refused.pop(topic, None) == payload, payload
                if len(self._refused) > _MOST_REMEMBERED:
                    del self._refused[next(iter(self._refused))]
                if same or known:
                    return False
            if not payload:  # someone is clearing the topic
                return False
            if len(self._waiting) >= MAX_WAITING:
                self.dropped += 1
                return False
            self._waiting.append(Command(topic, payload, retained, 0.0 if retained else None))
            return not retained

    def receive_checked(self, topic: str, payload: bytes, retained: bool) -> None:
        """From a protocol that forbids retained commands, so that only the flag need be looked at."""
        with self._lock:
            if len(self._waiting) >= MAX_WAITING:
                self.dropped += 1
            else:
                self._waiting.append(Command(topic, payload, retained, 0.0))

    def subscribed(self, now: float) -> None:
        with self._lock:
            if command := next((command for command in self._waiting if command.due is None), None):
                command.due = now + _SETTLE_S

    def disconnected(self) -> None:
        """Those not yet checked never can be."""
        with self._lock:
            checked = deque(command for command in self._waiting if command.due is not None)
            self.dropped += len(self._waiting) - len(checked)
            self._waiting = checked

    def take(self, now: float) -> Command | None:
        with self._lock:
            due = self._waiting[0].due if self._waiting else None
            return self._waiting.popleft() if due is not None and due <= now else None
