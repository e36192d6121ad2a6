"""Readings from an MQTT broker."""

import functools
import time

from paho.mqtt.client import Client, MQTTMessage

from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link
from edge.samples import Block
from edge.sources.base import Context, Source
from edge.sources.fleet import FleetReader
from edge.sources.messages import MessageReader, MqttSettings

# A wake-up for each of a fleet's messages would cost more than its monitors do, so the reader lets some gather.
# It does not after a full batch, since a broker sends only so many before they are acknowledged.
_NAP_S, _FULL_BATCH = 0.05, 10


class _Subscriber(Link):
    def __init__(self, broker: BrokerSettings, client_id: str, source: "MqttSource") -> None:
        super().__init__(broker, client_id, f"source {source.name}")
        self.subscribed = False
        self._source = source
        self._batch = 0  # messages since the last chance of a nap

    def on_connected(self, client: Client) -> None:
        client.subscribe([(topic, 1) for topic in self._source.settings.subscriptions])

    def on_subscribed(self) -> None:
        self.subscribed = True

    def on_message(self, message: MQTTMessage) -> None:
        source = self._source
        self._batch += 1
        if message.retain:  # sent again at every reconnect, and of unknown age
            source.counters.counts["repeated"] += 1
        elif blocks := source.reader.collect(
            message.topic, bytes(message.payload), time.monotonic(), message.dup
        ):
            source.deliver_all(blocks)

    def on_turn(self, client: Client) -> float:
        self._source.deliver_all(self._source.reader.flush(time.monotonic()))
        if isinstance(self._source.reader, FleetReader) and not client.want_write():
            if 0 < self._batch < _FULL_BATCH:
                time.sleep(_NAP_S)
            self._batch = 0
        return 1.0

    def on_lost(self) -> None:
        self.subscribed = False
        self._source.deliver_all(self._source.reader.flush(time.monotonic()))
        self._source.reader.interrupt()


class MqttSource(Source):
    settings_type = MqttSettings

    def __init__(self, name: str, settings: MqttSettings, context: Context) -> None:
        super().__init__(name, settings, context)
        self.settings = settings
        make = functools.partial(MessageReader, settings, context.wanted, self.counters, context.codes)
        self.reader = (
            make() if context.assets is None else FleetReader(settings, make, self.counters, context.assets)
        )
        broker = context.broker.elsewhere(settings.url)
        self._link = _Subscriber(broker, f"edge.{context.node}.{name}", self)

    @property
    def connected(self) -> bool:
        return self._link.subscribed

    @property
    def problem(self) -> str:
        return self._link.problem

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.stop()

    def forget(self, asset: str) -> None:
        if isinstance(self.reader, FleetReader):
            self.reader.forget(asset)

    def deliver_all(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._deliver(block)
