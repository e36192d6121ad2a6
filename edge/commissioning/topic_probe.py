"""Listens to MQTT topics, and says what they carry. It never publishes."""

import secrets
import shlex
import time
from collections.abc import Callable, Iterator

from paho.mqtt.client import Client, MQTTMessage

from edge.commissioning.spelling import counted, source_table
from edge.commissioning.survey import BARE, MOST_NAME_CHARS, MOST_TOPICS, Survey, Topic, short_names
from edge.errors import EdgeError
from edge.mqtt.broker import BrokerSettings
from edge.mqtt.link import Link

CONNECT_S = 10.0

_MOST_TABLES = 3  # for topics with maps
_MOST_SHOWN = 32  # channels of one topic


class _Listener(Link):
    def __init__(self, broker: BrokerSettings, topic: str) -> None:
        super().__init__(broker, f"edge.probe-{secrets.token_hex(4)}", "probe")
        self.survey = Survey()
        self.subscribed = False
        self.has_readings = False
        self._topic = topic

    def on_connected(self, client: Client) -> None:
        client.subscribe(self._topic)

    def on_subscribed(self) -> None:
        self.subscribed = True

    def on_message(self, message: MQTTMessage) -> None:
        self.survey.note(message.topic, bytes(message.payload), message.retain, time.monotonic())
        heard = self.survey.topics.get(message.topic)
        self.has_readings |= bool(heard and heard.leaves)


def listen(broker: BrokerSettings, topic: str, seconds: float, enough: Callable[[bool], bool]) -> Survey:
    """Ends early when `enough` says so. That is told whether any readings have come."""
    listener = _Listener(broker, topic)
    listener.start()
    try:
        deadline = time.monotonic() + CONNECT_S
        while not listener.subscribed and not enough(False):
            # With several brokers, a problem with one says nothing of the next.
            if (listener.problem and len(broker.urls) == 1) or time.monotonic() > deadline:
                why = listener.problem or f"no answer in {CONNECT_S:g} s"
                raise EdgeError(f"cannot listen to the broker at {' or '.join(broker.urls)}: {why}")
            time.sleep(0.01)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not enough(listener.has_readings):
            time.sleep(0.01)
    finally:
        listener.stop()
    return listener.survey


def describe_topics(broker: BrokerSettings, topic: str, seconds: float) -> Iterator[str]:
    """The report, a line at a time. EdgeError if no topic carries readings."""
    yield f"Listening to {topic} at {' or '.join(broker.urls)} for {seconds:g} s."
    survey = listen(broker, topic, seconds, lambda _: False)
    if not survey.topics and not survey.left_out:
        wider = "" if topic == "#" else "try --topic '#', or "
        raise EdgeError(
            f"nothing came on {topic} in {seconds:g} s; {wider}give a slow sensor more --seconds. "
            "A broker also hides topics that this user may not read"
        )
    topics = dict(sorted(survey.topics.items()))
    for name, found in topics.items():
        yield from _describe(name, found)
    if survey.left_out:
        yield (
            f"Left out: {counted(survey.left_out, 'message')} past the first {MOST_TOPICS} topics, "
            f"or on topics of over {MOST_NAME_CHARS} characters. Narrow --topic to see them."
        )
    sensors = {name: t for name, t in topics.items() if t.leaves and not t.own and name.isprintable()}
    if not sensors:
        raise EdgeError(f"no sensor's readings came on {topic}: a source reads numbers, as JSON or msgpack")
    yield from _advise(sensors, broker.urls[0])


def _describe(name: str, topic: Topic) -> Iterator[str]:
    facts = [" and ".join(sorted(topic.encodings)), counted(topic.messages, "message")]
    if topic.messages_per_s:
        facts.append(f"{topic.messages_per_s:.3g} a second")
    if topic.rows > 1:
        facts.append(f"{topic.rows} rows in each")
    if topic.retained:
        facts.append(f"{topic.retained} retained, which a source ignores")
    yield f"{name}: {', '.join(filter(None, facts))}"
    if name.startswith("spBv1.0/"):
        yield "  Sparkplug B, which a source does not read"
    elif topic.errors:
        yield f"  {counted(topic.errors, 'error')}; the first: {topic.first_error}"
    if topic.own:
        yield "  a result from an edge node"
        return
    shown = list(topic.leaves.items())[:_MOST_SHOWN]
    width = max((len(path) for path, _ in shown), default=0)
    for path, leaf in shown:
        yield f"  {path or 'a bare number':{width}}  {leaf.latest:.6g}" + (
            f", last of {leaf.rows}" * (leaf.rows > 0)
        )
    if len(topic.leaves) > len(shown):
        yield f"  and {len(topic.leaves) - len(shown)} more"
    if topic.timestamp:
        yield f"  {topic.timestamp:{width}}  the time"


def _advise(sensors: dict[str, Topic], url: str) -> Iterator[str]:
    bare = {name: topic for name, topic in sensors.items() if BARE in topic.leaves}
    maps = sorted(sensors.keys() - bare.keys(), key=lambda name: (-sensors[name].messages, name))
    tables = [_map_keys(name, sensors[name]) for name in maps[:_MOST_TABLES]]
    yield ""
    if maps:
        first = sensors[maps[0]]
        flags = ["--broker", url, "--topic", maps[0], "--channels", ",".join(first.paths)]
        flags += ["--rate", f"{first.rate_hz:g}"] if first.rate_hz else []
        yield f"For a new config: edge init KIND {shlex.join(flags)}"
    if bare:
        tables.append({"topics": short_names(list(bare), "/")})
    more = f" (for the busiest {_MOST_TABLES} of the topics with maps)" if len(maps) > _MOST_TABLES else ""
    yield f"To paste into a config whose [mqtt] is this broker{more}:"
    for at, keys in enumerate(tables):
        yield ""
        yield from source_table(f"plant{at + 1 if at else ''}", {"kind": "mqtt", **keys}).split("\n")


def _map_keys(name: str, topic: Topic) -> dict[str, object]:
    channels = short_names(topic.paths, ".")
    return {
        "topic": name,
        "channels": list(channels),
        "rate_hz": topic.rate_hz if topic.rows > 1 else None,  # lone rows are best timed as they come
        "timestamp": topic.timestamp,
        "fields": {channel: path for channel, path in channels.items() if channel != path},
    }
