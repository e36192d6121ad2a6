"""A connection to an MQTT broker that is made again for ever.

One thread makes every paho call, on a new client for each connection. So paho holds no queue of its own
across an outage, and an exception in a callback costs one connection rather than the thread.
"""

import contextlib
import logging
import os
import select
import socket
import ssl
import threading
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from msgspec import Meta
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from edge.errors import SettingError
from edge.logs import Throttle
from edge.settings import Settings, Text

log = logging.getLogger(__name__)

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 4.0


class BrokerSettings(Settings, frozen=True, kw_only=True):
    url: str = "mqtt://127.0.0.1:1883"
    username: Text | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    keepalive_s: Annotated[int, Meta(ge=1, le=3600)] = 30

    def __post_init__(self) -> None:
        split_url(self.url)
        if self.password_file and not self.username:
            raise SettingError("password_file", "needs a username beside it")
        if self.ca_file and not self.url.startswith("mqtts:"):
            raise SettingError("ca_file", "needs an mqtts:// url; with mqtt:// nothing would be encrypted")

    def password(self) -> str | None:
        if self.password_file is None:
            return None
        try:
            return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise SettingError("password_file", f"{self.password_file} cannot be read: {reason}") from None

    def tls(self) -> ssl.SSLContext | None:
        if not self.url.startswith("mqtts:"):
            return None
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise SettingError("ca_file", f"{self.ca_file} cannot be used: {error.strerror}") from None


def split_url(url: str) -> tuple[str, int]:
    """Host and port."""
    if "@" in url:  # not shown, since it may hold a password
        raise SettingError("url", "holds a user name; give that as username, with a password_file")
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if url.startswith(("mqtt://", "mqtts://")) and parts.hostname and parts.path in ("", "/"):
            return parts.hostname, parts.port or _PORTS[parts.scheme]
    raise SettingError("url", f"is {url!r}; expected mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")


class Link:
    """Subclasses fill in the `on_` methods, which all run on the link's thread."""

    def __init__(self, broker: BrokerSettings, client_id: str, subject: str) -> None:
        self.connected = False
        self.connections = 0
        self.problem = ""  # why it is not connected
        self._broker = broker
        self._client_id = client_id
        self._throttle = Throttle(log, f"{subject} ({broker.url})")
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=subject, daemon=True)
        self._bell: tuple[int, int] | None = None

    def start(self) -> None:
        self._bell = os.pipe()
        os.set_blocking(self._bell[1], False)
        self._thread.start()

    def wake(self) -> None:
        """Have `on_turn` called soon."""
        if self._bell is not None:
            with contextlib.suppress(BlockingIOError):
                os.write(self._bell[1], b".")

    def stop(self, timeout_s: float = 1.0) -> None:
        self._stopping.set()
        self.wake()
        self._thread.join(timeout_s)
        if self._bell is not None and not self._thread.is_alive():
            bell, self._bell = self._bell, None
            os.close(bell[0])
            os.close(bell[1])

    def on_client(self, client: Client) -> None:
        """Before connecting."""

    def on_connected(self, client: Client) -> None:
        """The broker has accepted us. Subscriptions go here, since each connection starts with none."""

    def on_subscribed(self) -> None:
        pass

    def on_turn(self, client: Client) -> None:
        """While connected: after each network event or `wake`."""

    def on_message(self, message: MQTTMessage) -> None:
        pass

    def on_acknowledged(self, mid: int) -> None:
        pass

    def on_leaving(self, client: Client) -> None:
        client.disconnect()

    def on_lost(self) -> None:
        pass

    def _run(self) -> None:
        wait_s = _FIRST_RETRY_S
        while not self._stopping.is_set():
            client = Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
            self.problem = ""
            try:
                self._connect(client)
                self._converse(client)
            except Exception as error:  # noqa: BLE001 - whatever went wrong, the next connection starts clean
                self.problem = str(error) or repr(error)
            if (sock := client.socket()) is not None:
                sock.close()
            was_connected, self.connected = self.connected, False
            if was_connected:
                self.on_lost()
            if self._stopping.is_set():
                return
            self.problem = self.problem or "the connection was closed"
            self._throttle.report("lost" if was_connected else "down", f"{self.problem}; trying again")
            wait_s = _FIRST_RETRY_S if was_connected else min(2 * wait_s, _LAST_RETRY_S)
            self._stopping.wait(wait_s)

    def _connect(self, client: Client) -> None:
        broker = self._broker
        if broker.username:
            client.username_pw_set(broker.username, broker.password())
        if (context := broker.tls()) is not None:
            client.tls_set_context(context)
        client.on_connect = self._answered
        client.on_subscribe = self._subscribed
        client.on_message = lambda _client, _data, message: self.on_message(message)
        client.on_publish = lambda _client, _data, mid, _reason, _properties: self.on_acknowledged(mid)
        self.on_client(client)
        client.connect(*split_url(broker.url), keepalive=broker.keepalive_s)
        if isinstance(sock := client.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _answered(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            raise ConnectionError(f"the broker refused the connection: {reason}")
        self.connected = True
        self.connections += 1
        self._throttle.report("connected", "connected", logging.INFO)
        self.on_connected(client)

    def _subscribed(self, _client: Client, _data: Any, _mid: int, reasons: Any, _properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            raise ConnectionError("the broker refused a subscription; check this user's rights")
        self.on_subscribed()

    def _converse(self, client: Client) -> None:
        assert self._bell is not None
        bell = self._bell[0]
        while (sock := client.socket()) is not None:
            if self._stopping.is_set():
                self.on_leaving(client)
                return
            buffered = isinstance(sock, ssl.SSLSocket) and sock.pending() > 0
            writing = [sock] if client.want_write() else []
            reading: list[Any] = [sock, bell]
            readable, writable, _ = select.select(reading, writing, [], 0 if buffered else 1.0)
            if bell in readable:
                os.read(bell, 4096)
            if buffered or sock in readable:
                client.loop_read()
            if writable:
                client.loop_write()
            client.loop_misc()
            if self.connected:
                self.on_turn(client)
