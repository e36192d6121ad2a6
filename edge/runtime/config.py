"""Reads the TOML config, and the model files that it names."""

import functools
import json
import os
import socket
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from edge.errors import EdgeError, SettingError, suggest
from edge.features import FEATURES, read_features
from edge.modelfile import load_model
from edge.monitors import MONITORS, MonitorSettings
from edge.recordings.text import guess_encoding
from edge.runtime.pipeline import Pipeline
from edge.samples import Codes
from edge.settings import Settings, check_topic_level, read_kind, read_settings, require_table
from edge.sources import SOURCES, SourceSettings
from edge.uplink.messages import monitor_topic
from edge.uplink.publisher import UplinkSettings

MAX_CONFIG_BYTES = 1 << 20

_SECTIONS = ("node", "mqtt", "sources", "monitors")


class NodeSettings(Settings, frozen=True, kw_only=True):
    id: str = msgspec.field(default_factory=socket.gethostname)
    state_dir: Path | None = None

    def __post_init__(self) -> None:
        check_topic_level("id", self.id)


@dataclass(frozen=True)
class Config:
    """Everything that the daemon needs, checked."""

    node: NodeSettings
    state_dir: Path
    mqtt: UplinkSettings
    sources: dict[str, SourceSettings]
    pipelines: dict[str, Pipeline]

    def topic(self, monitor: str) -> str:
        pipeline = self.pipelines[monitor]
        return monitor_topic(self.node.id, str(pipeline.settings.asset), monitor, pipeline.monitor.topic)

    @functools.cached_property
    def command_topics(self) -> dict[str, str]:
        """The monitor that each is for."""
        taking = [name for name, pipeline in self.pipelines.items() if pipeline.settings.commands]
        return {self.topic(name).rpartition("/")[0] + "/cmd": name for name in taking}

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
        self._tables = _read_toml(path)
        for key in self._tables:
            if key not in _SECTIONS:
                raise EdgeError(f"{path}: {key} is not a known section; {suggest(key, _SECTIONS)}")

    def names(self, section: str) -> list[str]:
        return list(require_table(self._tables.get(section, {}), f"{self.path}: {section}"))

    def source(self, name: str) -> SourceSettings:
        table, place = self._entry("sources", name)
        cls = SOURCES[read_kind(table, SOURCES, place)].settings_type
        return read_settings(table, cls, place, self.path.parent)

    def monitor(self, name: str) -> MonitorSettings:
        table, place = self._entry("monitors", name)
        cls = MONITORS[read_kind(table, MONITORS, place)].settings_type
        ready = (
            {"features": read_features(table["features"], f"{place}.features")} if "features" in table else {}
        )
        return read_settings(table, cls, place, self.path.parent, **ready)

    def model_path(self, name: str) -> Path:
        return self.monitor(name).model or self.path.parent / f"{name}.model"

    def pipeline_maker(self, name: str) -> Callable[[], Pipeline]:
        """Loads the monitor's model, and checks that it was trained for these settings."""
        settings, path = self.monitor(name), self.model_path(name)
        place, retrain = f"{self.path}: monitors.{name}", f"`edge train {self.path} {name} FILE...`"
        if not os.path.lexists(path):
            needed = MONITORS[settings.kind].needs_model or FEATURES[settings.features.kind].needs_model
            if settings.model is None and not needed:
                return lambda: Pipeline(settings)
            raise EdgeError(f"{place} has no model yet: {path} does not exist; make it with {retrain}")
        model = load_model(path)
        for key, value in settings.fitted_with().items():
            if model.fitted_with.get(key) != value:
                now, then = (
                    json.dumps(v, default=repr, ensure_ascii=False)
                    for v in (value, model.fitted_with.get(key))
                )
                raise EdgeError(
                    f"{place}.{key} is {now}, but {path} was trained with {then}; "
                    f"change it back or run {retrain}"
                )
        try:
            Pipeline(settings, model)
        except EdgeError as error:
            raise EdgeError(f"{path}: {error}") from None
        return lambda: Pipeline(settings, model)

    def load(self) -> Config:
        """The whole config, for the daemon. Wrong keys are reported before missing files."""
        node = read_settings(
            self._tables.get("node", {}), NodeSettings, f"{self.path}: node", self.path.parent
        )
        mqtt = read_settings(
            self._tables.get("mqtt", {}), UplinkSettings, f"{self.path}: mqtt", self.path.parent
        )
        sources = {name: self.source(name) for name in self.names("sources")}
        monitors = {name: self.monitor(name) for name in self.names("monitors")}
        if not monitors:
            raise EdgeError(f"{self.path} has no monitors; add a [monitors.NAME] table")
        for name, settings in monitors.items():
            with self._within(f"monitors.{name}"):
                _check_wiring(settings, sources)
        with self._within("mqtt"):
            mqtt.password()
            mqtt.tls()
        given = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        state_dir = node.state_dir or Path(given or self.path.with_name(f"{self.path.stem}.state"))
        config = Config(
            node, state_dir, mqtt, sources, {name: self.pipeline_maker(name)() for name in monitors}
        )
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


def _check_wiring(monitor: MonitorSettings, sources: dict[str, SourceSettings]) -> None:
    if monitor.asset is None:
        raise SettingError("asset", "is missing; name the machine, for its topics")
    if monitor.source not in sources:
        found = "missing" if monitor.source is None else repr(monitor.source)
        raise SettingError("source", f"is {found}; {suggest(monitor.source or '', sources)}")
    offered = sources[monitor.source].offered
    for name in monitor.inputs:
        if offered and name not in offered:
            key = "time" if name == monitor.time_channel else "channels"
            raise SettingError(
                key, f"has {name!r}, which source {monitor.source} lacks; {suggest(name, offered)}"
            )


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise EdgeError(f"{path}: cannot read the config: {error.strerror}") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise EdgeError(f"{path} is over the limit of {MAX_CONFIG_BYTES} bytes for a config")
    try:
        text = data.decode(*guess_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text.rstrip("\x1a"))
    except (UnicodeError, ValueError, RecursionError) as error:
        raise EdgeError(f"{path} is not valid TOML: {error}") from None
