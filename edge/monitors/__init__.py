"""The methods: feature vectors in, results out."""

from edge.monitors.base import Monitor, MonitorSettings
from edge.monitors.classifier import Classifier
from edge.monitors.degradation import Degradation
from edge.monitors.results import Result
from edge.monitors.sensors import Sensors
from edge.monitors.states import States
from edge.monitors.trajectories import Trajectories

MONITORS: dict[str, type[Monitor]] = {
    "states": States,
    "classifier": Classifier,
    "sensors": Sensors,
    "trajectories": Trajectories,
    "degradation": Degradation,
}

__all__ = ["MONITORS", "Monitor", "MonitorSettings", "Result"]
