"""Subscribes to nodes' messages, and passes on only those that have the right shape."""

import secrets
import threading
from collections.abc import Callable
from typing import NamedTuple

import msgspec
from paho.mqtt.client import Client, MQTTMessage

from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link
from edge.mqtt.messages import Address, Fields, parse_topic
from edge.mqtt.schema import SHAPES
from edge.settings import is_topic_level
from edge.sources.payloads import PayloadError, decode

MAX_MESSAGE_BYTES = 64 << 10


class Message(NamedTuple):
    topic: str
    address: Address
    fields: Fields | None  # None where a retained message is erased
    size: int
    retained: bool
    broker: str


def read_message(topic: str, payload: bytes, retained: bool = False, broker: str = "") -> Message | None:
    """None for a topic that is not one of ours. Raises ValueError for a malformed message."""
    if (address := parse_topic(topic)) is None:
        return None
    if len(payload) > MAX_MESSAGE_BYTES or not all(map(is_topic_level, topic.split("/"))):
        raise ValueError("too long, or a name that is not printable")
    try:
        checked = msgspec.convert(decode(payload, "auto"), SHAPES[address.leaf]) if payload else None
        msgspec.json.encode(checked)  # fails on text that is not Unicode
    except (PayloadError, msgspec.MsgspecError, UnicodeError) as error:
        raise ValueError(str(error)) from None
    return Message(topic, address, msgspec.to_builtins(checked), len(payload), retained, broker)


class _Subscriber(Link):
    def __init__(self, broker: BrokerSettings, topic: str, take: Callable[[Message], None]) -> None:
        super().__init__(broker, f"edge-viewer-{secrets.token_hex(4)}", "subscriber")
        self.subscribed = threading.Event()
        self.skipped = 0
        self._topic, self._take = topic, take

    def on_connected(self, client: Client) -> None:
        client.subscribe(self._topic)

    def on_subscribed(self) -> None:
        self.subscribed.set()

    def on_lost(self) -> None:
        self.subscribed.clear()

    def on_message(self, message: MQTTMessage) -> None:
        try:
            found = read_message(message.topic, bytes(message.payload), message.retain, self.url)
        except ValueError:
            self.skipped += 1
            return
        if found is not None:
            self._take(found)


class Feed:
    """Listens to every broker of a list at once, since a node may be on any. `take` is called on their threads."""

    def __init__(self, brokers: BrokerSettings, take: Callable[[Message], None], node: str = "+") -> None:
        self._links = [
            _Subscriber(msgspec.structs.replace(brokers, url=url), f"edge/{node}/#", take)
            for url in brokers.urls
        ]

    def __enter__(self) -> "Feed":
        for link in self._links:
            link.start()
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links:
            link.stop()

    @property
    def skipped(self) -> int:
        return sum(link.skipped for link in self._links)

    @property
    def problem(self) -> str:
        """Empty while any broker is heard."""
        if any(link.subscribed.is_set() for link in self._links):
            return ""
        return "; ".join(f"{link.url}: {link.problem or 'connecting'}" for link in self._links)
