"""Subscribes to nodes' messages, and passes on only those that have the right shape."""

import secrets
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import msgspec
from paho.mqtt.client import Client, MQTTMessage

from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link
from edge.mqtt.messages import Address, Fields, parse_topic
from edge.mqtt.schema import SHAPES
from edge.settings import is_topic_level
from edge.sources.payloads import PayloadError, decode

if TYPE_CHECKING:
    from edge.dashboard.sparkplug import Translator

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
    if parse_topic(topic) is None:
        return None
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ValueError("it is too long")
    try:
        if (fields := decode(payload, "auto") if payload else None) is None and payload:
            raise ValueError("it is not a map")
    except PayloadError as error:
        raise ValueError(str(error)) from None
    return _checked(topic, fields, len(payload), retained, broker)


def _checked(topic: str, fields: object, size: int, retained: bool, broker: str) -> Message:
    if (address := parse_topic(topic)) is None or not all(map(is_topic_level, topic.split("/"))):
        raise ValueError("a name that is not printable")
    try:
        checked = None if fields is None else msgspec.convert(fields, SHAPES[address.leaf])
        text = msgspec.json.encode(checked)  # fails on text that is not Unicode
    except (msgspec.MsgspecError, UnicodeError) as error:
        raise ValueError(str(error)) from None
    return Message(topic, address, msgspec.to_builtins(checked), size or len(text), retained, broker)


class _Subscriber(Link):
    """It publishes nothing, but to ask a Sparkplug node for its births."""

    def __init__(
        self, broker: BrokerSettings, topics: list[str], take: Callable[[Message], None], session: str = ""
    ) -> None:
        """Under the name of a `session`, the broker keeps what comes while it is away."""
        super().__init__(broker, f"edge-viewer-{session or secrets.token_hex(4)}", "subscriber")
        self.keep_session = bool(session)
        self.subscribed = threading.Event()
        self.skipped = 0
        self._topics, self._take = topics, take
        self._translator: Translator | None = None

    def on_connected(self, client: Client) -> None:
        self._translator = None
        self.subscribe(client, self._topics, qos=int(self.keep_session))

    def on_refused(self, topics: list[str]) -> None:
        """A plant may allow only the one that it uses."""
        if len(topics) == len(self._topics):
            super().on_refused(topics)

    def on_turn(self, client: Client) -> float:
        while self._translator and self._translator.to_ask:
            client.publish(self._translator.to_ask.pop(), self._translator.rebirth_request())
        return 1.0

    def on_subscribed(self) -> None:
        self.subscribed.set()

    def on_lost(self) -> None:
        self.subscribed.clear()

    def on_message(self, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        try:
            if topic.startswith("edge/"):
                found = [read_message(topic, payload, message.retain, self.url)]
            else:
                found = [] if message.retain else [*self._translated(topic, payload)]
        except ValueError:
            self.skipped += 1
            return
        for one in filter(None, found):
            self._take(one)

    def _translated(self, topic: str, payload: bytes) -> list[Message]:
        if self._translator is None:
            from edge.dashboard.sparkplug import Translator  # protobuf takes memory

            self._translator = Translator(secrets.randbits(32) or 1)
        found = self._translator.take(topic, payload, time.monotonic())
        return [_checked(own, fields, 0, False, self.url) for own, fields in found]


class Feed:
    """Listens to every broker of a list at once, since a node may be on any. `take` is called on their threads."""

    def __init__(
        self, brokers: BrokerSettings, take: Callable[[Message], None], node: str = "+", session: str = ""
    ) -> None:
        """With a `session`, events and answers come twice, and those sent since it last ran come too."""
        self.brokers = brokers
        each = [msgspec.structs.replace(brokers, url=url) for url in brokers.urls]
        self._links = [_Subscriber(one, [f"edge/{node}/#", f"spBv1.0/+/+/{node}/#"], take) for one in each]
        happenings = [
            f"edge/{node}/+/{leaf}{late}" for leaf in ("event", "answer") for late in ("", "/history")
        ]
        self._sessions = [_Subscriber(one, happenings, take, session) for one in each if session]

    def __enter__(self) -> "Feed":
        for link in (*self._links, *self._sessions):
            link.start()
        return self

    def __exit__(self, *_: object) -> None:
        for link in (*self._links, *self._sessions):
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
