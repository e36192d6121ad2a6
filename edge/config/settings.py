"""A whole config, as plain data that never changes."""

import functools
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from edge.monitors import MONITORS, MonitorSettings
from edge.monitors.base import EACH
from edge.mqtt.messages import monitor_topic
from edge.mqtt.publisher import UplinkSettings
from edge.samples import Codes
from edge.settings import NotNegative, Settings, check_topic_level
from edge.sources import SourceSettings
from edge.wording import Wording

USUAL_SAVE_S = 4.0  # with the time that a commit takes, a crash loses 5 s

_FLEET_SHARES = 8  # all the assets of one monitor together take as much as this many single ones


class NodeSettings(Settings, frozen=True, kw_only=True):
    id: str = msgspec.field(default_factory=socket.gethostname)
    state_dir: Path | None = None
    black_box_mb: NotNegative = 200.0
    save_every_s: Annotated[float, msgspec.Meta(ge=1, le=86_400)] = USUAL_SAVE_S

    def __post_init__(self) -> None:
        check_topic_level("id", self.id)

    @property
    def black_box_bytes(self) -> int:
        return int(self.black_box_mb * 1e6)


class PointId(NamedTuple):
    """One monitor on one machine."""

    monitor: str
    asset: str
    key: str


def point_key(name: str, settings: MonitorSettings, asset: str | None) -> str:
    """What a monitor's files and state go by. No name can hold the sign that joins the two."""
    return f"{name}{EACH}{asset}" if settings.asset == EACH and asset not in (None, EACH) else name


@dataclass(frozen=True)
class Config:
    node: NodeSettings
    mqtt: UplinkSettings
    sources: dict[str, SourceSettings]
    monitors: dict[str, MonitorSettings]
    state_dir: Path
    tables: dict[str, dict[str, Any]]  # each monitor's, as written
    wording: Wording = field(default_factory=Wording)
    # For each monitor that reads another's figures, that other. Its own `source` is the one at the head of the chain.
    upstream: dict[str, str] = field(default_factory=dict)

    @functools.cached_property
    def learns(self) -> bool:
        return any(settings.learns for settings in self.monitors.values())

    @functools.cached_property
    def is_gateway(self) -> bool:
        return any(settings.asset == EACH for settings in self.monitors.values())

    def point(self, monitor: str, asset: str | None = None) -> PointId:
        settings = self.monitors[monitor]
        return PointId(monitor, asset or str(settings.asset), point_key(monitor, settings, asset))

    def topic(self, point: PointId) -> str:
        leaf = MONITORS[self.monitors[point.monitor].kind].topic
        return monitor_topic(self.node.id, point.asset, point.monitor, leaf)

    def for_each(self, source: str) -> list[str]:
        """The monitors that are made for each asset that the source tells apart."""
        return [name for name, own in self.monitors.items() if (own.source, own.asset) == (source, EACH)]

    def share(self, monitor: str) -> float:
        """Of the memory that one monitor's baseline and black box may take."""
        settings = self.monitors[monitor]
        most_assets = self.sources[str(settings.source)].most_assets if settings.asset == EACH else 1
        return min(_FLEET_SHARES / max(most_assets, 1), 1.0)

    @functools.cached_property
    def command_topics(self) -> list[str]:
        """To subscribe to."""
        taking = [(name, str(own.asset)) for name, own in self.monitors.items() if own.commands]
        return [monitor_topic(self.node.id, asset, name, "cmd") for name, asset in taking]

    def codes(self, source: str) -> Codes:
        """How to read the text in a source's label channels."""
        taught = [own for own in self.monitors.values() if own.source == source and own.label_codes]
        return {name: settings.label_code for settings in taught for name in settings.side_channels if name}

    def windows(self, source: str) -> tuple[int, ...]:
        readers = self.readers(source)
        return tuple({1 if own.features.timing_channels else own.make_features().window for own in readers})

    def wanted(self, source: str) -> tuple[str, ...]:
        """The channels that monitors read from a source."""
        readers = [name for name, settings in self.monitors.items() if settings.source == source]
        return tuple(dict.fromkeys(channel for name in readers for channel in self.from_source(name)))

    def from_source(self, monitor: str) -> tuple[str, ...]:
        """Its inputs, less any that are another monitor's figures."""
        figures = self.monitors[self.upstream[monitor]].figure_names if monitor in self.upstream else ()
        return tuple(name for name in self.monitors[monitor].inputs if name not in figures)

    def readers(self, source: str) -> list[MonitorSettings]:
        """Of the source itself."""
        return [
            own for name, own in self.monitors.items() if own.source == source and name not in self.upstream
        ]
