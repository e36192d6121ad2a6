"""MQTT messages in, blocks out: one topic with maps, or a topic for each channel. No I/O."""

import functools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, field
from paho.mqtt.client import topic_matches_sub

from edge.errors import EdgeError, SettingError, listing
from edge.mqtt.broker import BrokerSettings, Urls
from edge.samples import Block, Codes, Floats
from edge.settings import MAX_CHANNELS, NotNegative, Text
from edge.sources import payloads
from edge.sources.base import Counters, SourceSettings
from edge.sources.clock import ArrivalClock
from edge.sources.payloads import ABSENT, PayloadError

_PLAIN_BYTES, _BATCH_ROWS = 4096, 2048
_REMEMBERED_MESSAGES = 128  # a broker sends again at most what was in flight


class MqttSettings(SourceSettings, frozen=True, kw_only=True):
    topic: Text | None = None
    topics: dict[str, Text] = field(default_factory=dict)
    url: Urls | None = None
    format: Literal["auto", "json", "msgpack"] = "auto"
    fields: dict[str, Text] = field(default_factory=dict)
    timestamp: Text | None = None
    hold_s: NotNegative = 0.0
    max_assets: Annotated[int, Meta(ge=1, le=10_000)] = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.topic is None) == (not self.topics):
            raise SettingError("topic", "or topics must be given, and not both")
        if len(self.topics) > MAX_CHANNELS:
            raise SettingError("topics", f"has {len(self.topics)} entries; the limit is {MAX_CHANNELS}")
        if self.topics and self.timestamp:
            raise SettingError(
                "timestamp", "works with topic, not topics: gathered rows are timed on arrival"
            )
        for topic in self.subscriptions:
            levels = topic.split("/")
            stray = any(("+" in level or "#" in level) and len(level) > 1 for level in levels)
            if stray or "#" in levels[:-1] or not topic.isprintable():
                rule = "+ and # must fill a whole level, and # must come last"
                raise SettingError("topic" if self.topic else "topics", f"has {topic!r}; {rule}")
        if self.url is not None:
            BrokerSettings(url=self.url)

    @property
    def offered(self) -> tuple[str, ...]:
        return tuple(self.topics) or self.channels

    @property
    def subscriptions(self) -> list[str]:
        return [self.topic] if self.topic else sorted(set(self.topics.values()))

    @property
    def most_assets(self) -> int:
        return self.max_assets * all("+" in topic or "#" in topic for topic in self.subscriptions)

    def _per_channel(self) -> dict[str, object]:
        return {**super()._per_channel(), "fields": self.fields}


class MessageReader:
    def __init__(
        self, settings: MqttSettings, wanted: tuple[str, ...], counters: Counters, codes: Codes
    ) -> None:
        self._codes = codes
        self._settings = settings
        self._counters = counters
        self._paths = {name: settings.fields.get(name, name) for name in wanted or settings.offered}
        self._clock = ArrivalClock(settings.rate_hz)
        self._recent: deque[int] = deque(maxlen=_REMEMBERED_MESSAGES)
        self._rows: list[Any] = []
        simple = not (settings.topics or settings.timestamp or codes)
        self._plain = _plain_decoders(tuple(self._paths.values()), settings.format) if simple else []
        self._gathered: dict[str, Any] = {}
        self._held: dict[str, tuple[float, float]] = {}  # each channel's last reading, and when it came
        self._next_s: float | None = None  # the timestamp that would follow on from the last

    def collect(self, topic: str, payload: bytes, now: float, resent: bool = False) -> list[Block]:
        """Like `feed`, but a plain map of one number to a channel waits for `flush`, to share a block."""
        if self._plain and not resent and len(payload) < _PLAIN_BYTES and len(self._rows) < _BATCH_ROWS:
            for decoder in self._plain:
                try:
                    self._rows.append(decoder(payload))
                except (msgspec.DecodeError, RecursionError, UnicodeError):
                    continue
                self._recent.append(hash((topic, payload)))
                return []
        return self.flush(now) + self.feed(topic, payload, now, resent)

    def flush(self, now: float) -> list[Block]:
        rows, self._rows = self._rows, []
        return (
            [self._clock.stamp(tuple(self._paths), np.array(list(map(msgspec.structs.astuple, rows))), now)]
            if rows
            else []
        )

    def interrupt(self) -> None:
        self._clock.interrupt()
        self._gathered.clear()

    def feed(self, topic: str, payload: bytes, now: float, resent: bool = False) -> list[Block]:
        try:
            words = payload[:1].isalpha() and any(
                self._settings.topics.get(name) == topic for name in self._codes
            )
            document = (
                payload[:256].decode(errors="replace")
                if words
                else payloads.decode(payload, self._settings.format)
            )
            stamp = (
                payloads.gather(document, self._settings.timestamp) if self._settings.timestamp else ABSENT
            )
            # Equal readings are common, so only the broker's flag or an equal timestamp shows a repeat.
            fingerprint = hash((topic, payload))
            if (resent or stamp is not ABSENT) and fingerprint in self._recent:
                self._counters.counts["repeated"] += 1
                return []
            self._recent.append(fingerprint)
            return (
                self._gather(topic, document, now)
                if self._settings.topics
                else [self._read(document, stamp, now)]
            )
        except PayloadError as error:
            self._counters.fault("malformed", f"{topic[:80]!a}: {error}")
            self._clock.interrupt()
            return []

    def _read(self, document: Any, stamp: Any, now: float) -> Block:
        found = {name: payloads.gather(document, path) for name, path in self._paths.items()}
        columns = {name: value for name, value in found.items() if value is not ABSENT}
        if not columns and len(found) == 1 and _is_bare(document):
            columns = dict.fromkeys(found, document)
        if not columns:
            keys = listing(map(ascii, document)) if isinstance(document, dict) else "no map"
            raise PayloadError(f"found none of {listing(self._paths.values())}; the payload has {keys}")
        values = self._table(columns)
        if self._settings.timestamp is None:
            return self._clock.stamp(tuple(columns), values, now)
        stamps = payloads.timestamps(time.time() if stamp in (ABSENT, None) else stamp, len(values))
        return self._timed(self._clock.stamp(tuple(columns), values, now), stamps)

    def _table(self, columns: dict[str, Any]) -> Floats:
        for name in self._codes.keys() & columns.keys():
            found = columns[name]
            columns[name] = (
                [self._code(name, item) for item in found]
                if isinstance(found, list)
                else self._code(name, found)
            )
        return payloads.table(columns)

    def _code(self, channel: str, value: Any) -> Any:
        try:
            return self._codes[channel](value.strip()) if isinstance(value, str) else value
        except EdgeError as error:  # the readings beside it are still good
            self._counters.fault("malformed", str(error))
            return None

    def _timed(self, arrived: Block, stamps: Floats) -> Block:
        """The sender's own times. One for a whole block is that of its first row."""
        rate_hz = self._settings.rate_hz
        step_s = 1 / rate_hz if rate_hz else 0.0
        times_s = stamps + step_s * np.arange(len(arrived)) if len(stamps) == 1 else stamps
        gap = arrived.gap
        if self._next_s is not None and rate_hz:
            gap = abs(times_s[0] - self._next_s) > max(0.5 * len(arrived) * step_s, 0.002)
        self._next_s = times_s[-1] + step_s
        return replace(arrived, times_s=times_s, epoch_s=0.0, gap=bool(gap))

    def _gather(self, topic: str, document: Any, now: float) -> list[Block]:
        """A row is complete when every channel has come, or when one comes a second time."""
        settings = self._settings
        arrived = {}
        for name, path in self._paths.items():
            if topic_matches_sub(settings.topics[name], topic):
                value = document if _is_bare(document) else payloads.gather(document, path)
                if value is ABSENT:
                    raise PayloadError(f"expected a bare number, or a map with {path}")
                arrived[name] = self._table({name: value})[:, 0]
        blocks = []
        sizes = {len(column) for column in (*arrived.values(), *self._gathered.values())}
        if len({len(column) for column in arrived.values()}) > 1:
            raise PayloadError("lists of unequal lengths")
        if self._gathered and (len(sizes) > 1 or arrived.keys() & self._gathered.keys()):
            blocks.append(self._row(now))
        self._gathered |= arrived
        self._held |= {name: (column[-1], now) for name, column in arrived.items()}
        if len(self._gathered) == len(self._paths):
            blocks.append(self._row(now))
        return blocks

    def _row(self, now: float) -> Block:
        rows = len(next(iter(self._gathered.values())))
        held = {n: np.full(rows, v) for n, (v, at) in self._held.items() if now - at < self._settings.hold_s}
        columns, self._gathered = held | self._gathered, {}
        names = tuple(name for name in self._paths if name in columns)
        return self._clock.stamp(names, np.column_stack([columns[name] for name in names]), now)


@functools.lru_cache(64)
def _plain_decoders(paths: tuple[str, ...], encoding: str) -> list[Callable[[bytes], Any]]:
    """For a map with one number at each of these keys."""
    names = {f"c{at}": path for at, path in enumerate(paths)}
    try:
        row = msgspec.defstruct("Row", [(name, float) for name in names], rename=names)
        decoders = {"json": msgspec.json.Decoder(row).decode, "msgpack": msgspec.msgpack.Decoder(row).decode}
    except ValueError:  # a name that msgspec cannot take, or takes only once, goes the slow way
        return []
    return [decode for name, decode in decoders.items() if encoding in ("auto", name)]


def _is_bare(document: Any) -> bool:
    return not isinstance(document[0] if isinstance(document, list) and document else document, (dict, list))
