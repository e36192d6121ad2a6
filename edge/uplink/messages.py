"""The envelope that every message has, and the topics that they go to."""

import secrets
from collections import Counter
from typing import Any

SCHEMA_VERSION = 1

Fields = dict[str, Any]


def status_topic(node: str) -> str:
    return f"edge/{node}/status"


def monitor_topic(node: str, asset: str, monitor: str, leaf: str) -> str:
    return f"edge/{node}/{asset}/{monitor}/{leaf}"


def envelope(fields: Fields, utc_s: float, boot: int, seq: int | None) -> Fields:
    return {"v": SCHEMA_VERSION, "ts": round(utc_s * 1000), "boot": boot, "seq": seq, **fields}


class Stamper:
    """Numbers the messages of one start of the daemon."""

    def __init__(self) -> None:
        self.boot = secrets.randbits(32)  # not the time: a Pi can start twice with the same clock
        self._sent: Counter[str] = Counter()

    def stamp(self, topic: str, fields: Fields, utc_s: float) -> Fields:
        self._sent[topic] += 1
        return envelope(fields, utc_s, self.boot, self._sent[topic] - 1)
