"""The methods: feature vectors in, results out."""

from edge.monitors.base import Monitor, MonitorSettings, Result
from edge.monitors.degradation import Degradation
from edge.monitors.states import States

MONITORS: dict[str, type[Monitor]] = {"states": States, "degradation": Degradation}

__all__ = ["MONITORS", "Monitor", "MonitorSettings", "Result"]
