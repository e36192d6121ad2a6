"""Reads the TOML config."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from edge.config.settings import Config, NodeSettings
from edge.config.toml import read_toml
from edge.errors import EdgeError, SettingError, suggest
from edge.features import read_features
from edge.monitors import MONITORS, MonitorSettings
from edge.monitors.base import EACH
from edge.mqtt.publisher import UplinkSettings
from edge.settings import check_topic_level, read_kind, read_settings, require_table
from edge.sources import SOURCES, SourceSettings
from edge.verdicts import AlarmSettings

_SERVICE_CONFIG, _SERVICE_STATE = Path("/etc/edge/edge.toml"), "/var/lib/edge"
_UNNAMED_SOURCE, _UNNAMED_ASSET = "files", "machine"
_SECTIONS = ("node", "mqtt", "sources", "monitors")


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
        with self.within("mqtt"):
            mqtt.password()
            mqtt.tls()
        return mqtt

    def state_dir(self) -> Path:
        given = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        if not given and self.path.absolute() == _SERVICE_CONFIG:
            given = _SERVICE_STATE  # so that commands find what the service keeps
        return self.node().state_dir or Path(given or self.path.with_name(f"{self.path.stem}.state"))

    def load(self) -> Config:
        """The whole config, for the daemon."""
        node, sources, monitors = self.node(), self._sources(), self.monitors()
        self._check_wiring(monitors, sources, live=True)
        tables = {name: self._entry("monitors", name)[0] for name in monitors}
        return Config(node, self.mqtt(), sources, monitors, self.state_dir(), tables)

    def load_offline(self) -> Config:
        """For files to stand in for its sources. It needs no broker, and may leave out the source and the asset."""
        sources, monitors = self._sources() or {_UNNAMED_SOURCE: SourceSettings(kind="file")}, self.monitors()
        for name, settings in monitors.items():
            source = settings.source if self.names("sources") else None
            only = next(iter(sources)) if len(sources) == 1 else None
            monitors[name] = replace(settings, asset=settings.asset or _UNNAMED_ASSET, source=source or only)
        self._check_wiring(monitors, sources, live=False)
        return Config(self.node(), UplinkSettings(), sources, monitors, self.state_dir(), {})

    def _sources(self) -> dict[str, SourceSettings]:
        return {name: self.source(name) for name in self.names("sources")}

    def _check_wiring(
        self, monitors: dict[str, MonitorSettings], sources: dict[str, SourceSettings], live: bool
    ) -> None:
        wiring = {(settings.source, settings.asset) for settings in monitors.values()}
        for name, settings in monitors.items():
            with self.within(f"monitors.{name}"):
                _check_monitor(settings, sources, live)
                if settings.asset != EACH and (settings.source, EACH) in wiring:
                    raise SettingError(
                        "source", "is sorted by asset for another monitor; give this one its own"
                    )

    def monitors(self) -> dict[str, MonitorSettings]:
        if not self.names("monitors"):
            raise EdgeError(f"{self.path} has no monitors; add a [monitors.NAME] table")
        return {name: self.monitor(name) for name in self.names("monitors")}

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
    def within(self, table: str) -> Iterator[None]:
        """Puts the file and the table in front of a SettingError."""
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


def _check_monitor(monitor: MonitorSettings, sources: dict[str, SourceSettings], live: bool) -> None:
    if monitor.asset is None:
        raise SettingError("asset", "is missing; name the machine, for its topics")
    if monitor.source not in sources:
        found = "missing" if monitor.source is None else repr(monitor.source)
        raise SettingError("source", f"is {found}; {suggest(monitor.source or '', sources)}")
    if live and monitor.asset == EACH and not sources[monitor.source].most_assets:
        raise SettingError(
            "asset",
            f"is {EACH!r}, which needs an mqtt source with a wildcard in its topic, where the name is",
        )
    if monitor.learns and importlib.util.find_spec("sklearn") is None:
        raise SettingError("learn", "needs scikit-learn; install edge-phm with its [train] extra")
    if (rate_hz := sources[monitor.source].rate_hz) is not None:
        monitor.check_rate(rate_hz)
    offered = sources[monitor.source].offered
    for name in monitor.inputs:
        if offered and name not in offered:
            key = "time" if name == monitor.time_channel else "channels"
            raise SettingError(
                key, f"has {name!r}, which source {monitor.source} lacks; {suggest(name, offered)}"
            )
