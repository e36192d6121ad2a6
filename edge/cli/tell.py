"""edge tell CONFIG MONITOR COMMAND"""

import argparse
import json
import logging
import queue
import secrets
from contextlib import suppress
from pathlib import Path

from paho.mqtt.client import Client, MQTTMessage

from edge.cli.assets import add_asset_argument, chosen_asset
from edge.config import ConfigFile
from edge.errors import EdgeError
from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link
from edge.mqtt.messages import monitor_topic
from edge.sources.payloads import PayloadError, decode

_WAIT_S = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")
    parser.add_argument("monitor", metavar="MONITOR")
    parser.add_argument(
        "command",
        choices=["learn", "reset", "forget"],
        help="learn a new baseline, start afresh after maintenance, or forget an asset that is gone",
    )
    add_asset_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    config = ConfigFile(arguments.config)
    settings, command = config.monitor(arguments.monitor), arguments.command
    if command not in settings.commands:
        raise EdgeError(
            f"{config.path}: monitors.{arguments.monitor}.commands lacks {command!r}; add it, and reload the daemon"
        )
    if (asset := chosen_asset(settings, arguments)) is None:
        raise EdgeError("say which machine is meant, with --asset")
    logging.getLogger("edge").setLevel(logging.ERROR)
    topic, brokers = monitor_topic(config.node().id, asset, arguments.monitor, "cmd"), config.mqtt()
    answers: queue.SimpleQueue[object] = queue.SimpleQueue()
    links = [_Errand(brokers.elsewhere(url), topic, command, answers) for url in brokers.urls]
    for link in links:  # the node may be on any of them
        link.start()
    try:
        error = answers.get(timeout=_WAIT_S)
    except queue.Empty:
        why = "is the daemon running?" if any(link.connected for link in links) else links[0].problem
        raise EdgeError(f"no answer within {_WAIT_S:.0f} s: {why}") from None
    finally:
        for link in links:
            link.stop()
    if error is not None:
        raise EdgeError(f"the daemon refused: {error!s:.300}")
    print(f"monitor {arguments.monitor} on {asset} has carried out {command}")


class _Errand(Link):
    """Sends the command once, and passes on the answer's error."""

    def __init__(
        self, broker: BrokerSettings, topic: str, command: str, answers: queue.SimpleQueue[object]
    ) -> None:
        self._id = secrets.token_hex(4)
        super().__init__(broker, f"edge-tell-{self._id}", "broker")
        self._topic, self._answers = topic, answers
        self._unsent = [json.dumps({"command": command, "id": self._id})]

    def on_connected(self, client: Client) -> None:
        client.subscribe(f"{self._topic}/ack", 1)
        while self._unsent:
            client.publish(self._topic, self._unsent.pop(), 1)

    def on_message(self, message: MQTTMessage) -> None:
        with suppress(PayloadError):
            if (
                isinstance(answer := decode(bytes(message.payload), "auto"), dict)
                and answer.get("id") == self._id
            ):
                self._answers.put(answer.get("error"))
