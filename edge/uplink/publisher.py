"""Sends the outbox to the broker, and leaves a will that says that the node is offline."""

import itertools
import time

from paho.mqtt.client import Client, MQTTMessage

from edge.errors import SettingError, suggest
from edge.link import BrokerSettings, Link
from edge.settings import NotNegative, Positive
from edge.uplink.commands import MAX_COMMAND_BYTES, CommandQueue
from edge.uplink.encodings import ENCODINGS
from edge.uplink.messages import Fields, Stamper, envelope, status_topic
from edge.uplink.outbox import Outbox, Parcel

_WINDOW = 20  # messages handed to paho and not yet acknowledged


class UplinkSettings(BrokerSettings, frozen=True, kw_only=True):
    format: str = "msgpack"
    publish_every_s: NotNegative = 1.0
    status_every_s: Positive = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format not in ENCODINGS:
            raise SettingError("format", f"is {self.format!r}; {suggest(self.format, ENCODINGS)}")


class Publisher(Link):
    def __init__(self, node: str, settings: UplinkSettings, command_topics: list[str]) -> None:
        super().__init__(settings, f"edge.{node}", "uplink")
        self.outbox = Outbox()
        self.commands = CommandQueue()
        self._command_topics = command_topics
        self._to_check: list[str] = []
        self._status_topic = status_topic(node)
        self._encode = ENCODINGS[settings.format]
        self._stamper = Stamper()
        self._tickets = itertools.count()
        self._ticket_of: dict[int, int] = {}  # by paho's message id

    def publish(self, topic: str, fields: Fields, utc_s: float) -> None:
        """Retained, and at least once. Never waits for the network."""
        payload = self._encode(self._stamper.stamp(topic, fields, utc_s))
        self.outbox.put(Parcel(topic, payload, time.monotonic(), worth_keeping=topic != self._status_topic))
        self.wake()

    def answer(self, topic: str, fields: Fields) -> None:
        payload = self._encode(self._stamper.stamp(topic, fields, time.time()))
        self.outbox.put(Parcel(topic, payload, time.monotonic(), worth_keeping=False, retain=False))
        self.wake()

    def publish_status(self, fields: Fields) -> None:
        self.publish(self._status_topic, fields, time.time())

    def close(self, timeout_s: float) -> None:
        """Send what is waiting, for as long as the broker keeps up."""
        deadline = time.monotonic() + timeout_s
        while self.connected and self.outbox.counts()["queued"] and time.monotonic() < deadline:
            time.sleep(0.01)
        self.stop()

    def on_client(self, client: Client) -> None:
        # The broker sends this at a time, and a place in the sequence, that cannot be known now.
        will = envelope({"online": False}, time.time(), self._stamper.boot, None)
        client.will_set(self._status_topic, self._encode(will), qos=1, retain=True)
        client.max_inflight_messages_set(_WINDOW)

    def on_connected(self, client: Client) -> None:
        self._ticket_of.clear()
        self.outbox.reconnected(time.monotonic())
        if self._command_topics:
            client.subscribe([(topic, 1) for topic in self._command_topics])

    def on_message(self, message: MQTTMessage) -> None:
        if self.commands.receive(
            message.topic, bytes(message.payload[: MAX_COMMAND_BYTES + 1]), message.retain
        ):
            self._to_check.append(message.topic)

    def on_subscribed(self) -> None:
        self.commands.subscribed(time.monotonic())

    def on_lost(self) -> None:
        self._to_check.clear()
        self.commands.disconnected()

    def on_turn(self, client: Client) -> None:
        while self._to_check:
            client.subscribe(self._to_check.pop(0), 1)
        while self.outbox.in_flight < _WINDOW:
            ticket = next(self._tickets)
            if (parcel := self.outbox.take(ticket)) is None:
                return
            self._ticket_of[client.publish(parcel.topic, parcel.payload, 1, parcel.retain).mid] = ticket

    def on_acknowledged(self, mid: int) -> None:
        self.outbox.acknowledge(self._ticket_of.pop(mid, -1))

    def on_leaving(self, client: Client) -> None:
        # If the last status may not have arrived, leave without a goodbye, so that the will is sent.
        if not self.outbox.counts()["queued"]:
            client.disconnect()
