"""Reads the TOML config, and the model files that it names."""

import functools
import importlib.util
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from edge.config.toml import read_toml
from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError, SettingError, suggest
from edge.features import read_features
from edge.monitors import MONITORS, MonitorSettings
from edge.monitors.base import EACH
from edge.mqtt.messages import monitor_topic
from edge.mqtt.publisher import UplinkSettings
from edge.runtime.concerns import check_alarm
from edge.samples import Codes
from edge.settings import NotNegative, Settings, check_topic_level, read_kind, read_settings, require_table
from edge.sources import SOURCES, SourceSettings
from edge.store.models import ModelFiles
from edge.verdicts import AlarmSettings

_SERVICE_CONFIG, _SERVICE_STATE = Path("/etc/edge/edge.toml"), "/var/lib/edge"
_FLEET_SHARES = 8  # all the assets of one monitor together take as much as this many single ones
_SECTIONS = ("node", "mqtt", "sources", "monitors")


class NodeSettings(Settings, frozen=True, kw_only=True):
    id: str = msgspec.field(default_factory=socket.gethostname)
    state_dir: Path | None = None
    black_box_mb: NotNegative = 200.0

    def __post_init__(self) -> None:
        check_topic_level("id", self.id)

    @property
    def black_box_bytes(self) -> int:
        return int(self.black_box_mb * 1e6)


@dataclass(frozen=True)
class Config:
    """Everything that the daemon needs, checked."""

    node: NodeSettings
    mqtt: UplinkSettings
    sources: dict[str, SourceSettings]
    pipelines: dict[str, Pipeline]  # for a monitor of each asset, one that stands for them all
    models: ModelFiles
    tables: dict[str, dict[str, Any]]  # each monitor's, as written

    @property
    def state_dir(self) -> Path:
        return self.models.state_dir

    @functools.cached_property
    def learns(self) -> bool:
        return any(pipeline.settings.learns for pipeline in self.pipelines.values())

    @functools.cached_property
    def is_gateway(self) -> bool:
        return any(pipeline.settings.asset == EACH for pipeline in self.pipelines.values())

    def topic(self, monitor: str, asset: str | None = None) -> str:
        pipeline = self.pipelines[monitor]
        asset = asset or str(pipeline.settings.asset)
        return monitor_topic(self.node.id, asset, monitor, pipeline.monitor.topic)

    def for_each(self, source: str) -> list[str]:
        """The monitors that are made for each asset that the source tells apart."""
        return [
            n for n, p in self.pipelines.items() if (p.settings.source, p.settings.asset) == (source, EACH)
        ]

    def share(self, monitor: str) -> float:
        return _share(self.pipelines[monitor].settings, self.sources)

    @functools.cached_property
    def command_topics(self) -> list[str]:
        """To subscribe to."""
        taking = [name for name, pipeline in self.pipelines.items() if pipeline.settings.commands]
        return [self.topic(name).rpartition("/")[0] + "/cmd" for name in taking]

    def codes(self, source: str) -> Codes:
        """How to read the text in a source's label channels."""
        taught = [p.settings for p in self._readers(source) if p.settings.label_codes]
        return {name: settings.label_code for settings in taught for name in settings.side_channels if name}

    def windows(self, source: str) -> tuple[int, ...]:
        readers = self._readers(source)
        return tuple({1 if p.settings.features.timing_channels else p.front.features.window for p in readers})

    def wanted(self, source: str) -> tuple[str, ...]:
        """The channels that monitors read from a source."""
        return tuple(dict.fromkeys(name for p in self._readers(source) for name in p.settings.inputs))

    def _readers(self, source: str) -> list[Pipeline]:
        return [pipeline for pipeline in self.pipelines.values() if pipeline.settings.source == source]


class ConfigFile:
    """Reads each table only when it is asked for, so that `train` and `replay` need only their monitor's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._tables = read_toml(path)
        for key in self._tables:
            if key not in _SECTIONS:
                raise EdgeError(f"{path}: {key} is not a known section; {suggest(key, _SECTIONS)}")

    def names(self, section: str) -> list[str]:
        return list(require_table(self._tables.get(section, {}), f"{self.path}: {section}"))

    def source(self, name: str) -> SourceSettings:
        table, place = self._entry("sources", name)
        cls = SOURCES[read_kind(table, SOURCES, place)].settings_type
        return read_settings(table, cls, place, self.path.parent)

    def source_of(self, monitor: MonitorSettings) -> SourceSettings | None:
        return self.source(str(monitor.source)) if monitor.source in self.names("sources") else None

    def monitor(self, name: str) -> MonitorSettings:
        table, place = self._entry("monitors", name)
        return read_monitor(table, place, self.path.parent)

    def node(self) -> NodeSettings:
        return read_settings(
            self._tables.get("node", {}), NodeSettings, f"{self.path}: node", self.path.parent
        )

    def mqtt(self) -> UplinkSettings:
        """With its password and certificates found to be readable."""
        mqtt = read_settings(
            self._tables.get("mqtt", {}), UplinkSettings, f"{self.path}: mqtt", self.path.parent
        )
        with self._within("mqtt"):
            mqtt.password()
            mqtt.tls()
        return mqtt

    @functools.cached_property
    def models(self) -> ModelFiles:
        given = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        if (
            not given and self.path.absolute() == _SERVICE_CONFIG
        ):  # so that commands find what the service keeps
            given = _SERVICE_STATE
        beside = self.path.with_name(f"{self.path.stem}.state")
        return ModelFiles(self.path, self.node().state_dir or Path(given or beside))

    def model_path(self, name: str) -> Path:
        return self.models.trained(name, self.monitor(name))

    def pipeline_maker(self, name: str, asset: str | None = None) -> Callable[[], Pipeline]:
        """Loads the monitor's model, and checks that it was trained for these settings."""
        first = self.models.pipeline(name, self.monitor(name), asset)
        return functools.partial(Pipeline, first.settings, first.model)

    def load(self) -> Config:
        """The whole config, for the daemon. Wrong keys are reported before missing files."""
        node = self.node()
        sources = {name: self.source(name) for name in self.names("sources")}
        monitors = {name: self.monitor(name) for name in self.names("monitors")}
        if not monitors:
            raise EdgeError(f"{self.path} has no monitors; add a [monitors.NAME] table")
        wiring = {(settings.source, settings.asset) for settings in monitors.values()}
        for name, settings in monitors.items():
            with self._within(f"monitors.{name}"):
                _check_wiring(settings, sources)
                if settings.asset != EACH and (settings.source, EACH) in wiring:
                    raise SettingError(
                        "source", "is sorted by asset for another monitor; give this one its own"
                    )
        tables = {name: self._entry("monitors", name)[0] for name in monitors}
        config = Config(node, self.mqtt(), sources, {}, self.models, tables)
        for name, settings in monitors.items():
            share = _share(settings, sources)
            config.pipelines[name] = self.models.pipeline(name, settings, None, share)
            with self._within(f"monitors.{name}"):
                check_alarm(config.pipelines[name])
        for name, source in sources.items():
            with self._within(f"sources.{name}"):
                source.check(config.wanted(name), config.codes(name))
        return config

    def _entry(self, section: str, name: str) -> tuple[Any, str]:
        if name not in self.names(section):
            raise EdgeError(f"{self.path} has no [{section}.{name}]; {suggest(name, self.names(section))}")
        try:
            check_topic_level(f"a name in [{section}]", name)
        except SettingError as error:
            raise EdgeError(f"{self.path}: {error}") from None
        table = self._tables[section][name]
        if not isinstance(table, dict):
            raise EdgeError(f"{self.path}: {section}.{name} is not a table; keys go under [{section}.NAME]")
        return table, f"{self.path}: {section}.{name}"

    @contextmanager
    def _within(self, table: str) -> Iterator[None]:
        try:
            yield
        except SettingError as error:
            raise EdgeError(f"{self.path}: {table}.{error}") from None


def read_monitor(table: dict[str, Any], place: str, folder: Path = Path()) -> MonitorSettings:
    cls = MONITORS[read_kind(table, MONITORS, place)].settings_type
    ready: dict[str, Any] = {}
    if "features" in table:
        ready["features"] = read_features(table["features"], f"{place}.features")
    if "alarm" in table:
        ready["alarm"] = read_settings(table["alarm"], AlarmSettings, f"{place}.alarm")
    return read_settings(table, cls, place, folder, **ready)


def _share(monitor: MonitorSettings, sources: dict[str, SourceSettings]) -> float:
    """Of the memory that one monitor's baseline and black box may take."""
    return (
        min(_FLEET_SHARES / sources[str(monitor.source)].most_assets, 1.0) if monitor.asset == EACH else 1.0
    )


def _check_wiring(monitor: MonitorSettings, sources: dict[str, SourceSettings]) -> None:
    if monitor.asset is None:
        raise SettingError("asset", "is missing; name the machine, for its topics")
    if monitor.source not in sources:
        found = "missing" if monitor.source is None else repr(monitor.source)
        raise SettingError("source", f"is {found}; {suggest(monitor.source or '', sources)}")
    if monitor.asset == EACH and not sources[monitor.source].most_assets:
        raise SettingError(
            "asset",
            f"is {EACH!r}, which needs an mqtt source with a wildcard in its topic, where the name is",
        )
    if monitor.learns and importlib.util.find_spec("sklearn") is None:
        raise SettingError("learn", "needs scikit-learn; install edge-phm with its [train] extra")
    offered = sources[monitor.source].offered
    for name in monitor.inputs:
        if offered and name not in offered:
            key = "time" if name == monitor.time_channel else "channels"
            raise SettingError(
                key, f"has {name!r}, which source {monitor.source} lacks; {suggest(name, offered)}"
            )
