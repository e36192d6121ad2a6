"""A connection to an MQTT broker, or the next of a list, that is made again for ever.

One thread makes every paho call, on a new client for each connection. So paho holds no queue of its own
across an outage, and an exception in a callback costs one connection rather than the thread.
"""

import contextlib
import itertools
import logging
import os
import select
import socket
import ssl
import threading
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from edge.errors import EdgeError
from edge.logs import Throttle
from edge.mqtt.broker import BrokerSettings, split_url
from edge.threads import supervised

log = logging.getLogger(__name__)

_READ_BYTES = 1 << 16
_MOST_PACKET_BYTES = (1 << 20) + (1 << 17)  # the longest payload, and the longest topic
_FLAP_S, _FLAPS = 10.0, 3  # so many connections in a row, each shorter than this, are no accident
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 4.0
_FAREWELL_S = 0.4


class _Client(Client):
    """Reads the socket in large pieces, and keeps only the start of an oversized packet.

    paho has no setting for either: it makes three system calls for each message, and would hold all of one
    of 256 MB. A message that is cut short is still too long to be accepted, and is counted as such.
    """

    unread = memoryview(b"")

    def _sock_recv(self, bufsize: int) -> Any:
        packet = self._in_packet
        while True:
            if not self.unread:
                self.unread = memoryview(super()._sock_recv(_READ_BYTES))
            if len(packet["packet"]) <= _MOST_PACKET_BYTES or packet["to_process"] <= 1 or not self.unread:
                break
            skipped = min(packet["to_process"] - 1, len(self.unread))
            packet["to_process"] -= skipped
            self.unread, bufsize = self.unread[skipped:], packet["to_process"]
        data, self.unread = self.unread[:bufsize], self.unread[bufsize:]
        return data


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = (
            "the url's host must be a name in it"
            if "mismatch" in error.verify_message
            else "check ca_file, and the clock"
        )
        return f"the broker's certificate was not accepted: {error.verify_message.rstrip('.')}; {advice}"
    return str(error) or repr(error)


class Link:
    """Subclasses fill in the `on_` methods, which all run on the link's thread.

    One that raises ConnectionAbortedError leaves this broker on purpose.
    """

    def __init__(self, broker: BrokerSettings, client_id: str, subject: str) -> None:
        self.connected = False
        self.connections = 0
        self.problem = ""  # why it is not connected
        self.url = broker.urls[0]  # in use, or being tried
        self.hellos = 0  # CONNECT packets sent
        self.keep_session = False  # whether the next connection asks the broker to queue what it misses
        self.resumed = False  # whether the broker had kept a session for this connection
        self._broker = broker
        self._client_id = client_id
        self._throttle = Throttle(log, subject)
        self._stopping = threading.Event()
        self._thread = supervised(subject, self._run, self._stopping.is_set)
        self._bell: tuple[int, int] | None = None

    @property
    def stopping(self) -> bool:
        return self._stopping.is_set()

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

    def on_turn(self, client: Client) -> float:
        """While connected: after each network event or `wake`. Returns the most time until the next turn."""
        return 1.0

    def on_message(self, message: MQTTMessage) -> None:
        pass

    def on_acknowledged(self, mid: int) -> None:
        pass

    def on_leaving(self, client: Client) -> None:
        client.disconnect()

    def on_lost(self) -> None:
        """A connection has ended, or could not be made."""

    def end_session(self) -> None:
        """Have the broker drop what it keeps for this client, if it can be reached. Only after disconnecting."""
        self.keep_session = False
        client = self._new_client()
        client.connect_timeout = _FAREWELL_S
        with contextlib.suppress(OSError, EdgeError):
            self._connect(client)
            client.on_connect = None
            deadline = time.monotonic() + _FAREWELL_S
            while client.socket() is not None and time.monotonic() < deadline:
                client.loop(0.05)
                if client.is_connected():
                    client.disconnect()
        if (sock := client.socket()) is not None:
            sock.close()

    def _run(self) -> None:
        wait_s, flaps = _FIRST_RETRY_S, 0
        urls, failures = self._broker.urls, 0
        for self.url in itertools.cycle(urls):
            client = self._new_client()
            began, ours = time.monotonic(), False
            try:
                self._connect(client)
                self._converse(client)
                problem = "the connection was closed"
                if not self.connected:
                    problem += " before the broker answered; does it want TLS, or a client certificate?"
            except Exception as error:  # noqa: BLE001 - whatever went wrong, the next connection starts clean
                problem, ours = _explain(error), type(error) is ConnectionAbortedError
            if (sock := client.socket()) is not None:
                sock.close()
            was_connected, self.connected = self.connected, False
            self.on_lost()
            if self._stopping.is_set():
                return
            flaps = flaps + 1 if was_connected and not ours and time.monotonic() - began < _FLAP_S else 0
            kind = "flapping" if flaps >= _FLAPS else "lost" if was_connected else "down"
            if kind == "flapping":
                problem += (
                    f", again and again; does another node have the same id? (client {self._client_id})"
                )
            self.problem = f"{self.url}: {problem}" if len(urls) > 1 else problem
            self._throttle.report(f"{kind} {self.url}", f"{self.url}: {problem}; trying again")
            failures = 0 if kind == "lost" else failures + 1
            if failures % len(urls) == 0:  # each of the others has its turn before there is a longer wait
                wait_s = _FIRST_RETRY_S if kind == "lost" else min(2 * wait_s, _LAST_RETRY_S)
            if self._stopping.wait(_FIRST_RETRY_S if failures % len(urls) else wait_s):
                return

    def _new_client(self) -> _Client:
        clean = not self.keep_session
        return _Client(CallbackAPIVersion.VERSION2, self._client_id, clean, reconnect_on_failure=False)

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
        client.connect(*split_url(self.url), keepalive=broker.keepalive_s)
        self.hellos += 1
        if isinstance(sock := client.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _answered(self, client: Client, _data: Any, flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            advice = "; check username and password_file" if reason.value in (134, 135) else ""
            raise ConnectionError(f"the broker refused the connection: {reason}{advice}")
        self.connected, self.problem, self.resumed = True, "", flags.session_present
        self.connections += 1
        self._throttle.report(f"connected {self.url}", f"connected to {self.url}", logging.INFO)
        self.on_connected(client)

    def _subscribed(self, _client: Client, _data: Any, _mid: int, reasons: Any, _properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            raise ConnectionError("the broker refused a subscription; check this user's rights")
        self.on_subscribed()

    def _converse(self, client: _Client) -> None:
        assert self._bell is not None
        bell, wait_s = self._bell[0], 1.0
        while (sock := client.socket()) is not None:
            if self._stopping.is_set():
                self.on_leaving(client)
                return
            buffered = bool(client.unread) or (isinstance(sock, ssl.SSLSocket) and sock.pending() > 0)
            reading: list[Any] = [sock, bell]
            writing = [sock] if client.want_write() else []
            readable, writable, _ = select.select(reading, writing, [], 0 if buffered else min(wait_s, 1.0))
            if bell in readable:
                os.read(bell, 4096)
            if buffered or sock in readable:
                client.loop_read()
                for _ in range(1000):  # the rest of what that read, and not for ever
                    if not client.unread or client.loop_read():
                        break
            if writable:
                client.loop_write()
            client.loop_misc()
            if self.connected:
                wait_s = self.on_turn(client)
