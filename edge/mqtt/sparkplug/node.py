"""Our messages in, Sparkplug's births, data and deaths out, in sequence. No I/O."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edge.mqtt.encodings import to_json
from edge.mqtt.messages import Address, Fields, parse_topic
from edge.mqtt.sparkplug.commands import command_metrics
from edge.mqtt.sparkplug.payloads import BOOLEAN, DOUBLE, INT64, REBIRTH, STRING, Metric, encode

_STALE = 500
_QUALITY_CODES = {"good": 192, "uncertain": 192, "bad": 0, "stale": _STALE}
_ENVELOPE = ("v", "ts", "boot", "seq")
# The types of fields that can be nil and are not numbers.
_NIL_TYPES = dict.fromkeys(
    ("cause", "mode", "unit", "error", "recording", "by", "note", "fault", "zone"), STRING
) | {"synchronised": BOOLEAN}
_EVENT = dict.fromkeys(("event", "monitor", "verdict", "was", "why", "recording", "cause", "suspects"), "")
_ANSWER = dict.fromkeys(("answer", "monitor", "verdict", "why", "by", "note", "fault"), "") | {"until": 0.0}
_HAPPENINGS = ("event", "answer")  # each is sent whole


class Description(NamedTuple):
    """Of a device, for its birth."""

    samples: dict[str, Fields]  # by topic
    commands: dict[str, tuple[str, ...]]  # by monitor


@dataclass(eq=False)
class _Device:
    """An asset, or the node itself."""

    metrics: dict[str, Metric] = field(default_factory=dict)
    born: bool = False
    heard: dict[str, bool] = field(default_factory=dict)  # whether each monitor's source is alive


class Node:
    """Calls `send` with each topic and payload."""

    def __init__(
        self,
        group: str,
        node: str,
        send: Callable[[str, bytes], object],
        described: dict[str, Description],
    ) -> None:
        self._group, self._node, self._send, self._described = group, node, send, described
        self._devices = {"": _Device()}
        self._silent: set[str] = set()  # born, and with no source alive
        self._seq = self._bd_seq = 0

    @property
    def born(self) -> bool:
        return self._devices[""].born

    @property
    def has_status(self) -> bool:
        return bool(self._devices[""].metrics)

    def topic(self, kind: str, device: str = "") -> str:
        return f"spBv1.0/{self._group}/{kind}/{self._node}" + (f"/{device}" if device else "")

    def connecting(self, bd_seq: int) -> None:
        self._bd_seq = bd_seq % 256
        self._silent.clear()
        for device in self._devices.values():
            device.born = False

    def death(self) -> bytes:
        return encode(_now(), None, [("bdSeq", Metric(INT64, self._bd_seq, None, _now()))])

    def birth(self) -> None:
        """The node's, and then that of each device that is alive."""
        self._seq, self._devices[""].born = 0, True
        own = {
            "bdSeq": Metric(INT64, self._bd_seq, None, _now()),
            REBIRTH: Metric(BOOLEAN, False, None, _now()),
        }
        self._publish("NBIRTH", "", own | self._devices[""].metrics)
        self._silent.clear()
        for name, device in list(self._devices.items())[1:]:
            device.born = False
            if any(device.heard.values()):
                self._device_birth(name, device)

    def take(self, topic: str, message: Fields | None) -> None:
        """Before the node's birth, it only notes the values. None means that the topic is no more."""
        address = parse_topic(topic)
        assert address is not None
        name, device = address.asset, self._devices.setdefault(address.asset, _Device())
        if message is None:
            if address.leaf == "summary":
                self._device_death(name, self._devices.pop(name))
            return
        if address.leaf == "evidence":  # too large to be in every birth
            self.tell(name, f"{address.monitor}/evidence", to_json(message).decode())
            return
        metrics = dict(_metrics(address, message))
        unknown = metrics.keys() - device.metrics.keys()
        if address.late:
            device.metrics |= _blank({key: metrics[key] for key in unknown})
        else:
            changed = {k: m for k, m in metrics.items() if k in unknown or m[:3] != device.metrics[k][:3]}
            device.metrics |= metrics
            metrics = metrics if address.leaf in _HAPPENINGS else changed
            if address.monitor:
                device.heard[address.monitor] = message["quality"] != "stale"
        if not self.born:
            return

        alive = not name or any(device.heard.values())
        must_tell = address.late or address.leaf in _HAPPENINGS  # even if that takes a birth
        if not name and unknown:
            self.birth()
        elif (unknown and device.born) or (not device.born and (alive or must_tell)):
            self._device_death(name, device)
            self._device_birth(name, device)
            metrics = metrics if must_tell else {}
        if device.born and metrics:
            self._publish("DDATA" if name else "NDATA", name, metrics, address.late)
        (self._silent.add if device.born and not alive else self._silent.discard)(name)

    def tell(self, name: str, metric: str, text: str) -> None:
        """Once, if the device is alive. Its births have the metric as null."""
        if (device := self._devices.get(name)) and device.born and metric in device.metrics:
            self._publish("DDATA", name, {metric: Metric(STRING, text, None, _now())})

    def bury(self) -> None:
        """Each device whose sources are all lost. Call it when nothing else is waiting to be sent."""
        for name in sorted(self._silent):
            self._device_death(name, self._devices[name])

    def _device_birth(self, name: str, device: _Device) -> None:
        samples, commands = self._described.get(name, Description({}, {}))
        for topic, sample in samples.items():
            address = parse_topic(topic)
            assert address is not None
            device.metrics = _blank(dict(_metrics(address, sample))) | device.metrics
        for leaf, sample in (("event", _EVENT), ("answer", _ANSWER)):
            device.metrics = _blank(dict(_metrics(Address("", name, "", leaf), sample))) | device.metrics
        for monitor, own in commands.items():
            device.metrics |= command_metrics(monitor, own, _now())
        device.born = True
        self._publish("DBIRTH", name, device.metrics)

    def _device_death(self, name: str, device: _Device) -> None:
        self._silent.discard(name)
        if device.born:
            device.born = False
            self._publish("DDEATH", name, {})

    def _publish(self, kind: str, device: str, metrics: dict[str, Metric], historical: bool = False) -> None:
        in_order = sorted(metrics.items(), key=lambda entry: entry[1].ts)
        self._send(self.topic(kind, device), encode(_now(), self._seq, in_order, historical))
        self._seq = (self._seq + 1) % 256


def _now() -> int:
    return round(time.time() * 1000)


def _blank(metrics: dict[str, Metric]) -> dict[str, Metric]:
    return {name: Metric(metric.datatype, None, _STALE, _now()) for name, metric in metrics.items()}


def _metrics(address: Address, message: Fields) -> Iterator[tuple[str, Metric]]:
    """Named `MONITOR/field`, `summary/field` or `event/field`. The node's counters have no folder."""
    ts, quality = message.get("ts", 0), _QUALITY_CODES.get(message.get("quality", ""))
    folder = (address.monitor or address.leaf) + "/" if address.asset else ""
    fields = {key: value for key, value in message.items() if key not in _ENVELOPE}
    if address.monitor and "p" in fields and "off" not in fields["p"]:
        fields["p"] = fields["p"] | {"off": 0.0}
    for name, value in _flat(fields):
        if value is None:
            # A channel may be called anything, and its estimate is a number.
            datatype = (
                DOUBLE if address.asset and "/" in name else _NIL_TYPES.get(name.rpartition("/")[2], DOUBLE)
            )
        elif isinstance(value, (bool, str)):
            datatype = BOOLEAN if isinstance(value, bool) else STRING
        else:
            datatype = INT64 if isinstance(value, int) and not address.asset else DOUBLE
        # The words on the data are themselves known for sure.
        yield folder + name, Metric(datatype, value, None if name == "quality" else quality, ts)


def _flat(fields: Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}/")
        else:
            yield prefix + key, "; ".join(value) if isinstance(value, list) else value
