"""TOML to frozen settings."""

from edge.config.file import Config, ConfigFile, NodeSettings, read_monitor

__all__ = ["Config", "ConfigFile", "NodeSettings", "read_monitor"]
