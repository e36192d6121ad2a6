"""What the engine may ask about the past. Its driver answers, from files or from memory."""

from collections.abc import Collection
from typing import Protocol

from edge.engine.pipeline import Pipeline

RECORD = "#alarm"  # after a point's key: that of its alarm's record
LESSONS, RECENT = "#lessons", "#recent"  # likewise: what people have taught it, and the vectors of its alarm
ASIDE = "/aside"  # likewise: the last state of its that could not be used


class Storage(Protocol):
    @property
    def keys(self) -> Collection[str]:
        """That have a saved state."""

    @property
    def unread(self) -> bool:
        """There is saved state that cannot be read at present."""

    def state(self, key: str) -> list[bytes]:
        """No parts if there is none."""

    def pipeline(self, monitor: str, asset: str) -> Pipeline:
        """A fresh one, with its model, or ready to learn one. Raises EdgeError."""


def saved_points(storage: Storage) -> set[str]:
    """The keys of those that have a state or a record."""
    keys = (key.removesuffix(RECORD) for key in storage.keys)
    return {key for key in keys if "#" not in key and "/" not in key}
