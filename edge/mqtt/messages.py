"""The envelope that every message has, and the topics that they go to."""

import secrets
from collections import Counter
from typing import Any, NamedTuple

SCHEMA_VERSION = 1

Fields = dict[str, Any]


class Address(NamedTuple):
    """What a topic says. The asset and the monitor are empty where it has none."""

    node: str
    asset: str
    monitor: str
    leaf: str  # status, summary, event, answer, health, prognosis or evidence
    late: bool = False  # on a history topic


def parse_topic(topic: str) -> Address | None:
    match topic.split("/"):
        case ["edge", node, "status"]:
            return Address(node, "", "", "status")
        case ["edge", node, asset, "summary" | "event" | "answer" as leaf] if asset:
            return Address(node, asset, "", leaf)
        case ["edge", node, asset, "event" | "answer" as leaf, "history"] if asset:
            return Address(node, asset, "", leaf, late=True)
        case ["edge", node, asset, monitor, "evidence"] if asset and monitor:
            return Address(node, asset, monitor, "evidence")
        case ["edge", node, asset, monitor, "health" | "prognosis" as leaf, *rest] if asset and monitor:
            return Address(node, asset, monitor, leaf, bool(rest)) if rest in ([], ["history"]) else None
    return None


def status_topic(node: str) -> str:
    return f"edge/{node}/status"


def asset_topic(node: str, asset: str, leaf: str) -> str:
    return f"edge/{node}/{asset}/{leaf}"


def monitor_topic(node: str, asset: str, monitor: str, leaf: str) -> str:
    return f"edge/{node}/{asset}/{monitor}/{leaf}"


def envelope(fields: Fields, utc_s: float, boot: int, seq: int | None) -> Fields:
    return {"v": SCHEMA_VERSION, "ts": round(utc_s * 1000), "boot": boot, "seq": seq, **fields}


class Stamper:
    """Numbers the messages of one start of the daemon."""

    def __init__(self) -> None:
        self.boot = secrets.randbits(32)  # not the time: a Pi can start twice with the same clock
        self._sent: Counter[str] = Counter()

    def forget(self, topic: str) -> None:
        del self._sent[topic]

    def stamp(self, topic: str, fields: Fields, utc_s: float) -> Fields:
        self._sent[topic] += 1
        return envelope(fields, utc_s, self.boot, self._sent[topic] - 1)
