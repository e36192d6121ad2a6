"""Real parts: a broker, the installed command, a pty, and an independent subscriber."""

import json
import os
import select
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil
from paho.mqtt.client import CallbackAPIVersion, Client

from edge.simulate import broker as amqtt
from edge.simulate.cable import Cable
from firmware_bridge import Frame, encode

EDGE = str(Path(sys.executable).with_name("edge"))
MOSQUITTO = (
    None
    if os.environ.get("EDGE_TEST_AMQTT")
    else shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
)

STATUS = "edge/pi/status"
HEALTH = "edge/pi/pump-1/winding/health"
SUMMARY = "edge/pi/pump-1/summary"
EVENT = "edge/pi/pump-1/event"
PROGNOSIS = "edge/pi/cell/capacity/prognosis"


def until(condition, timeout_s=30, what="the condition"):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(0.01)
    return found


def end(process):
    process.kill()
    process.wait()


class Broker:
    def __init__(self, folder, settings="allow_anonymous true", general=""):
        self.port = amqtt.free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._command = amqtt.command(self.port)
        if MOSQUITTO:
            config = folder / f"mosquitto-{self.port}.conf"
            user = "user root\n" if os.geteuid() == 0 else ""
            config.write_text(
                f"{general}\n{user}max_queued_messages 0\nlistener {self.port} 127.0.0.1\n{settings}\n"
            )
            self._command = [MOSQUITTO, "-c", str(config)]

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        amqtt.wait_until_listening(self.port, self.process)

    def stop(self):
        end(self.process)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Subscriber:
    def __init__(self, port, decode=msgpack.unpackb, topic="edge/#"):
        self.raw = []
        self._decode = decode
        self._subscribed = threading.Event()
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(0.05, 0.05)
        self._client.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self._client.on_subscribe = lambda *_: self._subscribed.set()
        self._client.on_message = lambda _client, _data, message: self.raw.append(message)
        self._port = port

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._subscribed.wait(10)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def on(self, topic):
        return [
            self._decode(message.payload)
            for message in self.raw[:]
            if message.topic == topic and message.payload
        ]

    def latest(self, topic, condition=lambda message: True, timeout_s=30):
        """Waits until the newest message on a topic meets a condition."""
        matching = lambda: [message for message in self.on(topic)[-1:] if condition(message)]  # noqa: E731
        return until(matching, timeout_s, lambda: f"{topic}, which is at {self.on(topic)[-1:]}")[0]

    def count(self, topic, count):
        until(
            lambda: len(self.on(topic)) >= count,
            what=lambda: f"{count} on {topic}, not {len(self.on(topic))}",
        )
        return self.on(topic)

    def send(self, topic, payload, retain=False):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        self._client.publish(topic, payload, 1, retain).wait_for_publish(10)


class Site(ExitStack):
    """A folder with a config, a serial cable, a subscriber, and the daemon."""

    def __init__(self, folder, broker):
        super().__init__()
        self.folder = folder
        self.broker = broker
        self.config = folder / "edge.toml"
        self.cable = Cable(folder / "tty")
        self.callback(self.cable.unplug)
        self.subscribers = []
        self.scada = self.subscriber()
        self._frames = 0

    def subscriber(self, port=None, **options):
        self.subscribers.append(self.enter_context(Subscriber(port or self.broker.port, **options)))
        return self.subscribers[-1]

    def configure(self, tables, every_s=0, mqtt="", url=None):
        url = json.dumps(url or self.broker.url)
        head = f'[node]\nid = "pi"\n[mqtt]\nurl = {url}\npublish_every_s = {every_s}\n{mqtt}\n'
        self.config.write_text(head + tables)

    def start(self, wait=True, edge=EDGE, **environment):
        boots = {message["boot"] for message in self.scada.on(STATUS)} if wait else ()
        with (self.folder / "daemon.log").open("ab") as log:
            before = len(self.log)
            self.daemon = subprocess.Popen(
                [edge, "run", self.config], stderr=log, env=os.environ | environment
            )
        self.callback(end, self.daemon)
        if wait:
            started = lambda: any(m["boot"] not in boots for m in self.scada.on(STATUS))  # noqa: E731
            until(lambda: started() or self.daemon.poll() is not None, 120)
            assert self.daemon.poll() is None, self.log
            if 'tty"' in self.config.read_text():  # what is sent before it opens is lost
                with suppress(AssertionError):
                    until(lambda: "INFO source" in self.log[before:], 2)

    @property
    def log(self):
        return (self.folder / "daemon.log").read_text()

    def stop(self):
        self.daemon.terminate()
        assert self.daemon.wait(30) == 0, self.log

    def wait_until_idle(self):
        """For when the daemon cannot be heard: it has nothing left to work on."""
        daemon = psutil.Process(self.daemon.pid)
        until(lambda: daemon.cpu_percent(0.3) < 10)

    def problem(self, text):
        return self.scada.latest(STATUS, lambda status: text in " ".join(status.get("problems", [])))

    def source(self, name, condition):
        return self.scada.latest(STATUS, lambda m: "sources" in m and condition(m["sources"][name]))[
            "sources"
        ][name]

    def send_lines(self, rows):
        self.cable.write("".join(",".join(f"{value:.6f}" for value in row) + "\r\n" for row in rows).encode())

    def frames(self, rows):
        for start in range(0, len(rows), 50):
            self._frames += 1
            yield encode(
                Frame(rows[start : start + 50].astype(np.float32), self._frames, self._frames * 50_000, 1000)
            )


class Proxy:
    """A link to the broker that can silently swallow packets, or be cut, while the subscriber stays connected."""

    def __init__(self, broker):
        self.mode = "open"  # or "swallow", or "cut"
        self._target = broker.port
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.mode = "done"
        self._thread.join()
        self._server.close()

    def _serve(self):
        peers = {}
        while self.mode != "done" or peers:
            readable = select.select([self._server, *peers], [], [], 0.02)[0]
            ended = list(peers) if self.mode in ("cut", "done") else []
            for sock in readable:
                if sock is self._server and self.mode == "cut":
                    sock.accept()[0].close()
                elif sock is self._server:
                    near, far = sock.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                    peers |= {near: far, far: near}
                elif not self._relay(sock, peers[sock]):
                    ended += [sock, peers[sock]]
            for sock in set(ended):
                sock.close()
                del peers[sock]

    def _relay(self, sock, peer):
        try:
            data = sock.recv(65536)
            if self.mode == "open":
                peer.sendall(data)
        except OSError:
            return False
        return bool(data)
