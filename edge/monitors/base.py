"""What every monitor has in common. Monitors do no I/O and read no clock."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from edge.errors import SettingError
from edge.features import Features, FeatureSettings, Observations
from edge.kernels.jit import Kernel
from edge.modelfile import Model
from edge.samples import Bools
from edge.settings import Channels, Positive, Settings, Text, check_distinct, check_topic_level

Result = dict[str, Any]
Snapshot = dict[str, NDArray[Any]]


class MonitorSettings(Settings, frozen=True, kw_only=True):
    kind: str
    channels: Channels
    asset: str | None = None
    source: Text | None = None
    features: FeatureSettings = FeatureSettings(kind="rows")
    model: Path | None = None
    off_below: Positive | None = None

    def __post_init__(self) -> None:
        if not self.channels:
            raise SettingError("channels", "is empty; name at least one channel")
        check_distinct("channels", self.channels)
        if self.asset is not None:
            check_topic_level("asset", self.asset)

    @property
    def time_channel(self) -> str | None:
        """The channel that tells the machine's age in place of the clock."""
        return None

    @property
    def inputs(self) -> tuple[str, ...]:
        """Every channel that the monitor reads."""
        return self.channels if self.time_channel is None else (*self.channels, self.time_channel)

    def fitted_with(self) -> dict[str, Any]:
        """The keys that a model depends on. If one changes, the model must be trained again."""
        features = msgspec.to_builtins(self.features)
        return {"kind": self.kind, "channels": list(self.channels), "features": features}

    def stopped(self, seen: Observations) -> Bools:
        """Where the machine was off: every channel that was read is below `off_below`."""
        if self.off_below is None:
            return np.zeros(len(seen), dtype=bool)
        return np.fmax.reduce(seen.activity, axis=1) < self.off_below


class Monitor(ABC):
    """One method applied to one machine, in memory that does not grow."""

    settings_type: ClassVar[type[MonitorSettings]]
    topic: ClassVar[str]  # the last level of its MQTT topic
    verdict: ClassVar[str]  # the field of the result whose changes are published at once
    needs_model: ClassVar[bool]

    kernels: tuple[Kernel[..., Any], ...]

    @abstractmethod
    def __init__(self, settings: Any, features: Features, model: Model | None) -> None: ...

    @abstractmethod
    def step(self, seen: Observations) -> tuple[int, bool]:
        """Take in one observation or more, stopping early where the verdict may have changed.

        Returns how many were used, and whether it may have.
        """

    @abstractmethod
    def result(self) -> Result:
        """The message's own fields. Asking, however often, changes no later result."""

    @abstractmethod
    def _state(self) -> Snapshot:
        """The arrays that hold everything learnt since the start. They are used in place, not copied."""

    def snapshot(self) -> Snapshot:
        return {name: array.copy() for name, array in self._state().items()}

    def restore(self, snapshot: Snapshot) -> None:
        for name, array in self._state().items():
            array[...] = snapshot[name]
