"""Subscribes to nodes' messages and decodes them."""

import threading
from collections import deque
from typing import Any

from paho.mqtt.client import Client, MQTTMessage

from edge.broker import BrokerSettings
from edge.link import Link
from edge.sources.payloads import PayloadError, decode

_MOST_WAITING = 10_000


class Feed(Link):
    """Past its cap, the oldest messages that nobody has taken are dropped and counted."""

    def __init__(self, broker: BrokerSettings, client_id: str, topic: str = "edge/#") -> None:
        super().__init__(broker, client_id, "subscriber")
        self.subscribed = threading.Event()
        self.skipped = 0
        self._topic = topic
        self._waiting: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_WAITING)

    def take(self) -> list[tuple[str, dict[str, Any]]]:
        """Topics and messages since the last call."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def on_connected(self, client: Client) -> None:
        client.subscribe(self._topic)

    def on_subscribed(self) -> None:
        self.subscribed.set()

    def on_message(self, message: MQTTMessage) -> None:
        try:
            fields = decode(bytes(message.payload), "auto")
        except PayloadError:
            fields = None
        self.skipped += not isinstance(fields, dict) or len(self._waiting) == _MOST_WAITING
        if isinstance(fields, dict):
            self._waiting.append((message.topic, fields))
