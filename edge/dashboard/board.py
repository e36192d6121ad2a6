"""What is known of every node and asset, from their messages, in a fixed budget of memory."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from edge.dashboard.feed import Message
from edge.dashboard.series import Series
from edge.mqtt.messages import Fields
from edge.verdicts import NO_DATA

BUDGET_BYTES = 128 << 20
MOST_EVENTS = 20  # to an asset
MOST_MONITORS = 64  # to an asset
MOST_FIGURES = 200  # to a monitor

_ENTRY_BYTES, _BYTES_TO_A_BYTE = 1500, 12  # what a decoded message takes, at most about
_SILENT_STATUSES, _LEAST_SILENCE_S = 3, 15.0
# Worst first. Not knowing ranks between the verdicts that ask for work and those that do not.
_RANKS = ("act", "maintain", "offline", "no data", "watch", "ok")


@dataclass(slots=True, eq=False)
class _Latest:
    fields: Fields
    heard: float  # monotonic
    cost: int


@dataclass(slots=True, eq=False)
class _Asset:
    latest: dict[str, _Latest] = field(default_factory=dict)  # by monitor; the summary is under ""
    series: dict[str, Series] = field(default_factory=dict)
    events: list[_Latest] = field(default_factory=list)


class Board:
    """Any thread may call it. Past the budget, what would need more room is counted in `dropped`."""

    def __init__(self, budget_bytes: int = BUDGET_BYTES, clock: Callable[[], float] = time.monotonic) -> None:
        self.dropped = 0
        self._free, self._clock = budget_bytes, clock
        self._lock = threading.Lock()
        self._statuses: dict[str, dict[str, _Latest]] = {}  # by node, then by broker
        self._assets: dict[tuple[str, str], _Asset] = {}

    def take(self, message: Message) -> None:
        address = message.address
        with self._lock:
            if address.leaf == "status":
                statuses = self._statuses.setdefault(address.node, {})
                self._replace(statuses, message.broker, message)
                if not statuses:
                    del self._statuses[address.node]
                return
            asset = self._assets.setdefault((address.node, address.asset), _Asset())
            if address.leaf == "event":
                self._add_event(asset, message)
            elif address.monitor not in asset.latest and len(asset.latest) > MOST_MONITORS:
                self.dropped += 1
            elif address.late or self._replace(asset.latest, address.monitor, message):
                self._plot(asset, message)
            if message.fields is None and not asset.latest:
                self._free += sum(event.cost for event in asset.events)
                asset.events.clear()
            if not (asset.latest or asset.events):
                del self._assets[address.node, address.asset]

    def overview(self) -> dict[str, Any]:
        """Every asset, the worst first, and every node."""
        with self._lock:
            names = {*self._statuses, *(node for node, _ in self._assets)}
            nodes = {name: self._node(name) for name in sorted(names)}
            rows = [self._row(*key, nodes[key[0]]) for key in self._assets]
        rows.sort(key=lambda row: (row["rank"], row["rul"] is None, row["rul"], row["node"], row["asset"]))
        return {"assets": rows, "nodes": list(nodes.values()), "dropped": self.dropped}

    def detail(self, node: str, name: str, view: int) -> dict[str, Any] | None:
        with self._lock:
            if (asset := self._assets.get((node, name))) is None:
                return None
            monitors = []
            for monitor, latest in sorted(entry for entry in asset.latest.items() if entry[0]):
                now_ms = latest.fields["ts"] + round(1000 * (self._clock() - latest.heard))
                plot = asset.series[monitor].view(view, now_ms) if monitor in asset.series else None
                monitors.append({"name": monitor, "latest": latest.fields, "plot": plot})
            about = self._node(node)
            events = [event.fields for event in reversed(asset.events)]
            return self._row(node, name, about) | {"monitors": monitors, "events": events, "about": about}

    def _node(self, name: str) -> dict[str, Any]:
        """A node that has failed over has left its will on one broker, and is online on another."""
        now, statuses = self._clock(), list(self._statuses.get(name, {}).values())
        alive = [
            status
            for status in statuses
            if status.fields["online"]
            and now - status.heard < max(_SILENT_STATUSES * status.fields.get("every_s", 0), _LEAST_SILENCE_S)
        ]
        newest = max(alive or statuses, key=lambda status: status.heard, default=None)
        problems = newest.fields.get("problems", []) if newest and alive else []
        return {"node": name, "online": bool(alive), "problems": problems}

    def _row(self, node: str, name: str, about: dict[str, Any]) -> dict[str, Any]:
        latest = self._assets[node, name].latest
        summary = (
            latest[""].fields if "" in latest else {"quality": "stale", "why": "No summary has come yet."}
        )
        blind = "offline" if not about["online"] else "no data" if summary["quality"] in NO_DATA else None
        shown = ("verdict", "why", "quality", "rul", "rul_lo", "rul_hi", "unit", "stopped", "ts")
        rank = min(_RANKS.index(word) for word in (blind, summary.get("verdict")) if word)
        return {"node": node, "asset": name, "blind": blind, "rank": rank} | {
            key: summary.get(key) for key in shown
        }

    def _replace(self, entries: dict[str, _Latest], key: str, message: Message) -> bool:
        """False if it is older than what is held, or there is no room."""
        old, new = entries.get(key), message.fields
        if new is None:
            self._free += entries.pop(key).cost if old else 0
            return True
        if old and message.address.leaf != "status" and _is_outdated(new, old.fields, message.retained):
            return False
        entry = self._entry(message)
        if not self._spend(entry.cost - (old.cost if old else 0)):
            return False
        entries[key] = entry
        return True

    def _add_event(self, asset: _Asset, message: Message) -> None:
        if message.fields is None or any(event.fields == message.fields for event in asset.events):
            return
        if self._spend((entry := self._entry(message)).cost):
            asset.events.append(entry)
            asset.events.sort(key=lambda event: (event.fields["ts"], event.fields["seq"] or 0))
            if len(asset.events) > MOST_EVENTS:
                self._free += asset.events.pop(0).cost

    def _plot(self, asset: _Asset, message: Message) -> None:
        monitor, fields = message.address.monitor, message.fields
        series = asset.series.get(monitor)
        if series and monitor not in asset.latest:
            self._free += Series.cost(len(asset.series.pop(monitor).columns))
        if fields is None or not monitor or monitor not in asset.latest:
            return
        figures, badness = _figures(fields)
        columns = len(figures.keys() | series.columns.keys()) if series else len(figures)
        if columns > MOST_FIGURES:
            self.dropped += 1
        elif self._spend(Series.cost(columns) - (Series.cost(len(series.columns)) if series else 0)):
            series = asset.series[monitor] = series or Series()
            series.add(fields["ts"], figures, badness, message.address.late)

    def _entry(self, message: Message) -> _Latest:
        assert message.fields is not None
        return _Latest(message.fields, self._clock(), _ENTRY_BYTES + _BYTES_TO_A_BYTE * message.size)

    def _spend(self, cost: int) -> bool:
        if cost > self._free:
            self.dropped += 1
            return False
        self._free -= cost
        return True


def _is_outdated(new: Fields, old: Fields, retained: bool) -> bool:
    """A repeat, or what a broker has retained from before the node moved to another."""
    if new["boot"] == old["boot"]:
        return bool((new["seq"] or 0) <= (old["seq"] or 0))
    return bool(retained and new["ts"] < old["ts"])


def _figures(fields: Fields) -> tuple[dict[str, float | None], float]:
    """What to plot, and how much the point deserves to be the one that is kept."""
    if fields["quality"] in NO_DATA:
        return {}, -1.0  # a break in the lines
    if "outlook" in fields:
        return {key: fields[key] for key in ("rul", "rul_lo", "rul_hi")}, 0.0
    groups = ("p", "reading", "estimate")
    figures = {f"{group}/{name}": value for group in groups for name, value in fields.get(group, {}).items()}
    return figures, float(fields["state"] not in ("normal", "off", "learning"))
