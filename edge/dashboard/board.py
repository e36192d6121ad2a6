"""What is known of every node and asset, from their messages, in a fixed budget of memory."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from edge.dashboard.feed import Message
from edge.dashboard.history import History
from edge.dashboard.history_file import MOST_FIGURES, Happening, MonitorKey
from edge.dashboard.series import VIEWS, Series, point_of
from edge.mqtt.messages import Fields
from edge.verdicts import NO_DATA

BUDGET_BYTES = 128 << 20
MOST_EVENTS = 100  # of an asset, that the page shows
MOST_MONITORS = 64  # to an asset

_ENTRY_BYTES, _BYTES_TO_A_BYTE = 1500, 12  # what a decoded message takes, at most about
_SILENT_STATUSES, _LEAST_SILENCE_S = 3, 15.0
# Worst first. Not knowing ranks between the verdicts that ask for work and those that do not.
_RANKS = ("act", "maintain", "offline", "no data", "watch", "ok")
_SHOWN = ("verdict", "why", "quality", "rul", "rul_lo", "rul_hi", "unit", "stopped", "ts")
_SHOWN_IF_SET = ("rul_date", "acknowledged", "shelved_until")
_ENOUGH_POINTS = 3  # for a view to be worth showing


@dataclass(slots=True, eq=False)
class _Latest:
    fields: Fields
    heard: float  # monotonic
    cost: int


@dataclass(slots=True, eq=False)
class _Asset:
    latest: dict[str, _Latest] = field(default_factory=dict)  # by monitor; the summary is under ""
    series: dict[str, Series] = field(default_factory=dict)


class Board:
    """Any thread may call it. Past the budget, what would need more room is counted in `dropped`."""

    def __init__(
        self,
        history: History | None = None,
        budget_bytes: int = BUDGET_BYTES,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.dropped = 0
        self.history = history
        self._free, self._clock = budget_bytes, clock
        self._lock = threading.Lock()
        self._statuses: dict[str, dict[str, _Latest]] = {}  # by node, then by broker
        self._assets: dict[tuple[str, str], _Asset] = {}

    def take(self, message: Message) -> None:
        address = message.address
        if address.leaf in ("event", "answer", "evidence"):
            self._remember(message)
            return
        with self._lock:
            if address.leaf == "status":
                statuses = self._statuses.setdefault(address.node, {})
                self._replace(statuses, message.broker, message)
                if not statuses:
                    del self._statuses[address.node]
                return
            asset = self._assets.setdefault((address.node, address.asset), _Asset())
            if address.monitor not in asset.latest and len(asset.latest) > MOST_MONITORS:
                self.dropped += 1
            elif address.late or self._replace(asset.latest, address.monitor, message):
                self._plot(asset, message)
            if not asset.latest:
                del self._assets[address.node, address.asset]

    def overview(self) -> dict[str, Any]:
        """Every asset, the worst first, and every node."""
        with self._lock:
            names = {*self._statuses, *(node for node, _ in self._assets)}
            nodes = {name: self._node(name) for name in sorted(names)}
            rows = [self._row(*key, nodes[key[0]]) for key in self._assets]
        rows.sort(
            key=lambda row: (
                row["rank"],
                "acknowledged" in row,
                row["rul"] is None,
                row["rul"],
                row["node"],
                row["asset"],
            )
        )
        dropped = self.dropped + (self.history.dropped if self.history else 0)
        return {"assets": rows, "nodes": list(nodes.values()), "dropped": dropped}

    def detail(self, node: str, name: str, view: int | None) -> dict[str, Any] | None:
        """With no `view`, the shortest in which every monitor has something to show."""
        with self._lock:
            if (asset := self._assets.get((node, name))) is None:
                return None
            about, monitors = self._node(node), []
            summary = asset.latest[""].fields if "" in asset.latest else {}
            row, commands = self._row(node, name, about), self._commands(node)
            for monitor, latest in sorted(entry for entry in asset.latest.items() if entry[0]):
                now_ms = latest.fields["ts"] + round(1000 * (self._clock() - latest.heard))
                plot = asset.series[monitor].plot(now_ms) if monitor in asset.series else None
                own = {"name": monitor, "latest": latest.fields, "plot": plot, "now": now_ms}
                monitors.append(own | _standing(monitor, summary) | {"commands": commands.get(monitor, [])})
        events: list[Fields] = []
        if self.history is not None:
            view = self._recall(node, name, monitors, view)
            events = self.history.newest(node, name, MOST_EVENTS)
        return row | {"monitors": monitors, "events": events, "about": about, "view": view or 0}

    def has_monitor(self, node: str, name: str, monitor: str) -> bool:
        with self._lock:
            return bool(monitor) and monitor in self._assets.get((node, name), _Asset()).latest

    def _recall(self, node: str, name: str, monitors: list[dict[str, Any]], view: int | None) -> int:
        """Gives each monitor its evidence, and its plot in the view that is returned."""
        history = self.history
        assert history is not None
        keys = [MonitorKey(node, name, monitor["name"]) for monitor in monitors]
        plots, best = {0: [monitor["plot"] for monitor in monitors]}, (-1, 0)
        for at in range(len(VIEWS)) if view is None else [view]:
            if at:
                plots[at] = [
                    history.plot(key, at, own["now"]) for key, own in zip(keys, monitors, strict=True)
                ]
            shown = sum(bool(plot) and len(plot["ts"]) >= _ENOUGH_POINTS for plot in plots[at])
            best = max(best, (shown, -at))
            if shown == len(monitors):
                break
        for key, monitor, plot in zip(keys, monitors, plots[-best[1]], strict=True):
            monitor |= {"plot": plot, "evidence": history.evidence(key)}
        return -best[1]

    def _commands(self, node: str) -> dict[str, list[str]]:
        """That each of its monitors obeys."""
        statuses = sorted(self._statuses.get(node, {}).values(), key=lambda status: status.fields["online"])
        return statuses[-1].fields.get("commands", {}) if statuses else {}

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
        rank = min(_RANKS.index(word) for word in (blind, summary.get("verdict")) if word)
        row = {"node": node, "asset": name, "blind": blind, "rank": rank} | {
            key: summary.get(key) for key in _SHOWN
        }
        return row | {key: summary[key] for key in _SHOWN_IF_SET if summary.get(key)}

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

    def _remember(self, message: Message) -> None:
        node, asset, monitor, leaf, _ = message.address
        if self.history is None or message.fields is None:
            return
        if leaf == "evidence":
            self.history.add_evidence(MonitorKey(node, asset, monitor), message.fields)
        else:
            self.history.add_happening(Happening(node, asset, message.fields))

    def _plot(self, asset: _Asset, message: Message) -> None:
        (node, name, monitor, _, late), fields = message.address, message.fields
        series = asset.series.get(monitor)
        if series and monitor not in asset.latest:
            self._free += Series.cost(len(asset.series.pop(monitor).columns))
        if fields is None or not monitor:
            return
        point = point_of(fields)
        if self.history is not None:
            self.history.add_point(MonitorKey(node, name, monitor), point)
        if monitor not in asset.latest:
            return
        columns = len(point.figures.keys() | series.columns.keys()) if series else len(point.figures)
        if columns > MOST_FIGURES:
            self.dropped += 1
        elif self._spend(Series.cost(columns) - (Series.cost(len(series.columns)) if series else 0)):
            series = asset.series[monitor] = series or Series()
            series.add(point, late)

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


def _standing(monitor: str, summary: Fields) -> dict[str, bool]:
    """A node of an earlier release says only which monitors are in alarm."""
    alarms: list[str] = summary.get("alarms", [])
    return {
        "alarm": monitor in alarms,
        "unanswered": monitor in summary.get("unanswered", alarms),
        "shelved": monitor in summary.get("shelved", ()),
    }
