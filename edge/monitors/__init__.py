"""The methods: feature vectors in, results out."""

from edge.features import Features
from edge.modelfile import Model
from edge.monitors.adaptive import Adaptive, is_adaptive
from edge.monitors.base import Monitor, MonitorSettings
from edge.monitors.baseline import BaselineSettings
from edge.monitors.classifier import Classifier
from edge.monitors.degradation import Degradation
from edge.monitors.limits import Limits
from edge.monitors.results import Result
from edge.monitors.sensors import Sensors
from edge.monitors.states import States
from edge.monitors.trajectories import Trajectories
from edge.monitors.vibration import Vibration

MONITORS: dict[str, type[Monitor]] = {
    "states": States,
    "classifier": Classifier,
    "sensors": Sensors,
    "trajectories": Trajectories,
    "degradation": Degradation,
    "vibration": Vibration,
    "limits": Limits,
}


def make_monitor(settings: MonitorSettings, features: Features, model: Model | None) -> Monitor:
    monitor = MONITORS[settings.kind](settings, features, model)
    if (
        isinstance(monitor, (States, Sensors))
        and isinstance(settings, BaselineSettings)
        and model is not None
    ):
        return (
            Adaptive(monitor, settings, features, model)
            if is_adaptive(settings, features, model)
            else monitor
        )
    return monitor


__all__ = ["MONITORS", "Monitor", "MonitorSettings", "Result", "make_monitor"]
