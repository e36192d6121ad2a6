"""Works out what a broker will not take, from when it hangs up. No I/O.

MQTT 3.1.1 gives a broker no way to say no to a message but to close the connection, and some do.
"""

import math

from edge.errors import listing

SUBSCRIPTION = "the subscription"  # stands among the topics
RETRY_S = 3600.0
MOST_REFUSED = 256  # topics

_STRIKES = 2  # hang-ups in a row with one topic alone outstanding
_ALIKE = 2  # refused topics with the same last level, none of which has been taken, stand for all of them
_SOON_S = 5.0  # after a packet; a later hang-up has some other cause
_CAREFUL_S, _LONGEST_CAREFUL_S = 5.0, 600.0  # doubled at each hang-up in a row


class Refusals:
    """After a hang-up, messages go one at a time for a while, so that the next shows which is to blame."""

    def __init__(self) -> None:
        self._refused: set[str] = set()
        self._kinds: set[str] = set()  # last levels
        self._taken_kinds: set[str] = set()
        self._suspect, self._strikes = "", 0
        self._careful_until, self._careful_s = -math.inf, _CAREFUL_S
        self._retry_at = math.inf

    @property
    def problem(self) -> str:
        topics = sorted(topic for topic in self._refused if _kind(topic) not in self._kinds)
        if not (names := [*(f".../{kind}" for kind in sorted(self._kinds)), *topics]):
            return ""
        return (
            f"it hangs up at {listing(names)}, so that waits and is tried each hour; check this user's rights"
        )

    def is_careful(self, now: float) -> bool:
        return now < self._careful_until

    def refuses(self, topic: str) -> bool:
        return bool(self._refused) and (topic in self._refused or _kind(topic) in self._kinds)

    def connected(self, now: float) -> None:
        if self._careful_until == math.inf:
            self._careful_until = now + self._careful_s

    def taken(self, topic: str) -> None:
        self._taken_kinds.add(_kind(topic))
        if topic == self._suspect:
            self._suspect, self._strikes = "", 0

    def hung_up(self, outstanding: list[str], waited_s: float, now: float) -> None:
        """`waited_s` is since the last of those was sent."""
        if not outstanding or waited_s > _SOON_S:
            self._suspect, self._strikes, self._careful_s = "", 0, _CAREFUL_S
            return
        self._careful_until, self._careful_s = math.inf, min(2 * self._careful_s, _LONGEST_CAREFUL_S)
        if len(outstanding) > 1:
            return
        topic = outstanding[0]
        self._suspect, self._strikes = topic, self._strikes + 1 if topic == self._suspect else 1
        if self._strikes >= _STRIKES and len(self._refused) < MOST_REFUSED:
            self._refused.add(topic)
            self._suspect, self._strikes, self._retry_at = "", 0, min(self._retry_at, now + RETRY_S)
            kind = _kind(topic)
            if (
                kind not in self._taken_kinds
                and sum(_kind(other) == kind for other in self._refused) >= _ALIKE
            ):
                self._kinds.add(kind)

    def retry_if_due(self, now: float) -> bool:
        if now < self._retry_at:
            return False
        self._refused, self._kinds, self._retry_at = set(), set(), math.inf
        self._careful_until = math.inf
        return True


class Retention:
    """Whether one broker keeps retained messages. One that does not hangs up at a retained will, with no answer.

    So does one that is starting, and so a connection without retention counts only if the next with it fails again.
    """

    def __init__(self) -> None:
        self.is_refused = False
        self._unanswered, self._is_checking = 0, False

    @property
    def is_asked_for(self) -> bool:
        return not self.is_refused and self._unanswered < _STRIKES

    def unanswered(self) -> None:
        if self._is_checking:
            self.is_refused = True
        self._unanswered, self._is_checking = self._unanswered + 1 if self.is_asked_for else 0, False

    def answered(self) -> bool:
        """True if this connection was only a trial, and is to be made again."""
        self._is_checking, self._unanswered = not (self.is_asked_for or self.is_refused), 0
        return self._is_checking

    def lost(self) -> None:
        """The broker may come back with other settings."""
        self.is_refused = False


def _kind(topic: str) -> str:
    return topic.rpartition("/")[2]
