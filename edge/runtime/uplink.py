"""The daemon's way out: numbers and encodes messages, and keeps the publisher and the store going."""

import math
import time
from collections.abc import Callable

from edge.config import Config
from edge.mqtt.discovery import discovery
from edge.mqtt.encodings import ENCODINGS, to_json
from edge.mqtt.messages import Fields, Stamper
from edge.mqtt.outbox import Outbox
from edge.mqtt.publisher import Publisher
from edge.store.store import Store

_FAREWELL_S = 2.0
_QUIET_S = 60.0  # an event sooner than this after another waits for the regular commit, to spare the card


class Uplink:
    """Nothing here waits for the network or the disk."""

    def __init__(self, config: Config) -> None:
        self.outbox = Outbox()
        self.store = Store(config.state_dir, self.outbox, int(config.mqtt.outbox_mb * 1e6))
        self._stamper = Stamper()
        self._last_event = -math.inf
        self._samples: dict[str, dict[str, Callable[[], Fields]]] = {}
        self._discovered: dict[str, set[str]] = {}  # each asset's topics in Home Assistant
        self._adopt(config)

    def publish(self, topic: str, fields: Fields, utc_s: float, change: bool) -> None:
        """Retained, and at least once."""
        self._put(topic, fields, utc_s, keep=True, change=change)

    def publish_present(self, topic: str, fields: Fields) -> None:
        """Retained, and of no use once there is a newer one."""
        self._put(topic, fields, time.time(), keep=False)

    def publish_event(self, topic: str, fields: Fields, states: dict[str, list[bytes]]) -> None:
        """At least once, and committed with the states that it changed."""
        self._put(topic, fields, time.time(), keep=True, change=True, retain=False)
        before, self._last_event = self._last_event, time.monotonic()
        self.store.save(states, at_once=self._last_event - before > _QUIET_S)

    def answer(self, topic: str, fields: Fields) -> None:
        self._put(topic, fields, time.time(), keep=False, retain=False)

    def erase(self, topic: str) -> None:
        """Have the broker drop its retained message."""
        self.outbox.put(topic, b"", keep=False)
        self.forget(topic)

    def forget(self, topic: str) -> None:
        """Keep nothing more for a topic that is not in use."""
        self.outbox.forget(topic)
        self._stamper.forget(topic)

    def introduce(self, asset: str, samples: dict[str, Callable[[], Fields]]) -> None:
        """For consumers that are told beforehand what an asset will send. Each topic has a sample's maker."""
        self._samples[asset] = samples
        self.publisher.introduce(asset, samples)
        node, settings = self._config.node.id, self._config.mqtt
        wanted = discovery(node, asset, samples) if settings.home_assistant else {}
        for topic in self._discovered.get(asset, set()) - wanted.keys():
            self.erase(topic)
        for topic, entity in wanted.items():
            self.outbox.put(topic, to_json(entity), keep=False)
        self._discovered[asset] = set(wanted)

    def retire(self, asset: str) -> None:
        self.introduce(asset, {})
        del self._samples[asset], self._discovered[asset]

    def reconfigure(self, config: Config) -> None:
        """The connection is made again only if it has to be."""
        if (config.mqtt, config.command_topics) != (self._config.mqtt, self._config.command_topics):
            self.hang_up()
            hellos = self.publisher.hellos
            self._adopt(config)
            self.store.most_bytes = int(config.mqtt.outbox_mb * 1e6)
            self.publisher.interrupted, self.publisher.hellos = True, hellos
            for asset, samples in self._samples.items():
                self.introduce(asset, samples)
            self.publisher.start()

    def send_off(self) -> None:
        """Once for all that a turn of the loop has made, since waking a thread costs more than a message."""
        if self.outbox.has_live and self.publisher.connected:
            self.publisher.wake()

    def hang_up(self) -> None:
        self.send_off()
        self.publisher.close(_FAREWELL_S)

    def _adopt(self, config: Config) -> None:
        self._config = config
        self._encode = ENCODINGS[config.mqtt.format]
        kind: type[Publisher] = Publisher
        if config.mqtt.format == "sparkplug":  # protobuf takes memory, so it is loaded only if it is needed
            from edge.mqtt.sparkplug.publisher import SparkplugPublisher

            kind = SparkplugPublisher
        self.publisher: Publisher = kind(
            config.node.id,
            config.mqtt,
            self._stamper.boot,
            self.outbox,
            config.command_topics,
            self.store.want_page,
        )
        self.store.page_ready = self.publisher.wake

    def _put(
        self, topic: str, fields: Fields, utc_s: float, keep: bool, change: bool = False, retain: bool = True
    ) -> None:
        self.outbox.put(topic, self._encode(self._stamper.stamp(topic, fields, utc_s)), keep, change, retain)
