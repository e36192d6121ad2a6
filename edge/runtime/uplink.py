"""The daemon's way out: numbers and encodes messages, and keeps the publisher and the store going."""

import time

from edge.runtime.config import Config
from edge.store.keeper import Keeper
from edge.uplink.encodings import ENCODINGS
from edge.uplink.messages import Fields, Stamper, status_topic
from edge.uplink.outbox import Outbox
from edge.uplink.publisher import Publisher

_FAREWELL_S = 2.0


class Uplink:
    def __init__(self, config: Config) -> None:
        self.outbox = Outbox()
        self.keeper = Keeper(config.state_dir, self.outbox, int(config.mqtt.outbox_mb * 1e6))
        self._stamper = Stamper()
        self._adopt(config)

    def publish(self, topic: str, fields: Fields, utc_s: float, change: bool) -> None:
        """Retained, and at least once. Never waits for the network or the disk."""
        self._put(topic, fields, utc_s, keep=True, change=change)

    def publish_status(self, fields: Fields) -> None:
        self._put(status_topic(self._config.node.id), fields, time.time(), keep=False)

    def answer(self, topic: str, fields: Fields) -> None:
        self._put(topic, fields, time.time(), keep=False, retain=False)

    def reconfigure(self, config: Config) -> None:
        """The connection is made again only if it has to be."""
        if (config.mqtt, config.command_topics) != (self._config.mqtt, self._config.command_topics):
            self.hang_up()
            self._adopt(config)
            self.keeper.most_bytes = int(config.mqtt.outbox_mb * 1e6)
            self.publisher.interrupted = True
            self.publisher.start()

    def hang_up(self) -> None:
        self.publisher.close(_FAREWELL_S)

    def _adopt(self, config: Config) -> None:
        self._config = config
        self._encode = ENCODINGS[config.mqtt.format]
        topics = list(config.command_topics)
        self.publisher = Publisher(
            config.node.id, config.mqtt, self._stamper.boot, self.outbox, topics, self.keeper.want_page
        )
        self.keeper.page_ready = self.publisher.wake

    def _put(
        self, topic: str, fields: Fields, utc_s: float, keep: bool, change: bool = False, retain: bool = True
    ) -> None:
        self.outbox.put(topic, self._encode(self._stamper.stamp(topic, fields, utc_s)), keep, change, retain)
        self.publisher.wake()
