"""Sorts the messages under a wildcard topic by the machine that each is from. No I/O."""

from collections.abc import Callable, Iterable

from paho.mqtt.client import topic_matches_sub

from edge.samples import Block
from edge.settings import is_topic_level
from edge.sources.base import Counters
from edge.sources.messages import MessageReader, MqttSettings


def asset_in(pattern: str, topic: str) -> str:
    """The levels that the wildcards stand for, joined with dashes."""
    levels, found = topic.split("/"), []
    for at, level in enumerate(pattern.split("/")):
        found += levels[at:] if level == "#" else levels[at : at + (level == "+")]
    return "-".join(found)


class FleetReader:
    """A MessageReader for each asset, behind the methods of one."""

    def __init__(
        self,
        settings: MqttSettings,
        make: Callable[[], MessageReader],
        counters: Counters,
        known: Iterable[str],
    ) -> None:
        self._patterns, self._most = settings.subscriptions, settings.max_assets
        self._make = make
        self._counters = counters
        self._readers = {asset: make() for asset in known}
        self._waiting: dict[str, MessageReader] = {}  # those that may have rows to flush
        counters.counts["refused"] = 0

    def collect(self, topic: str, payload: bytes, now: float, resent: bool = False) -> list[Block]:
        patterns = self._patterns
        pattern = next((one for one in patterns[1:] if topic_matches_sub(one, topic)), patterns[0])
        asset = asset_in(pattern, topic)
        if (reader := self._readers.get(asset)) is None:
            if not is_topic_level(asset):
                self._counters.fault(
                    "refused", f"{topic[:80]!a} does not name an asset that can be a topic level"
                )
                return []
            if len(self._readers) >= self._most:
                self._counters.fault("refused", f"{asset!a} is not monitored: max_assets is {self._most}")
                return []
            reader = self._make()
        malformed = self._counters.counts["malformed"]
        blocks = reader.collect(topic, payload, now, resent)
        if (
            blocks or self._counters.counts["malformed"] == malformed
        ):  # a topic with other traffic takes no place
            self._readers[asset] = self._waiting[asset] = reader
        return [_of(asset, block) for block in blocks]

    def flush(self, now: float) -> list[Block]:
        waiting, self._waiting = self._waiting, {}
        return [_of(asset, block) for asset, reader in waiting.items() for block in reader.flush(now)]

    def interrupt(self) -> None:
        for reader in list(self._readers.values()):
            reader.interrupt()

    def forget(self, asset: str) -> None:
        """May be called from another thread."""
        self._readers.pop(asset, None)


def _of(asset: str, block: Block) -> Block:
    return Block(block.channels, block.values, block.times_s, block.epoch_s, block.gap, asset)
