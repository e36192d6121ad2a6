"""What every kind of feature has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from edge.kernels.jit import Kernel
from edge.samples import Floats, Ints
from edge.settings import Settings


class FeatureSettings(Settings, frozen=True, kw_only=True):
    kind: str


@dataclass(frozen=True, slots=True, eq=False)
class Observations:
    """Feature vectors, one a row.

    values: (n, features); NaN where one is missing.
    activity: (n, channels), how lively each channel was: a window's standard deviation, or a row's size.
    times: (n,) seconds, or the value of the monitor's `time` channel.
    rows: (n,) index, within the block just fed, of the last sample that each used.
    """

    values: Floats
    activity: Floats
    times: Floats
    rows: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: Any) -> Self:
        return type(self)(self.values[part], self.activity[part], self.times[part], self.rows[part])

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))


class Features(ABC):
    """Turns a stream of samples into feature vectors, whatever the size of the blocks it comes in."""

    settings_type: ClassVar[type[FeatureSettings]]
    kernels: ClassVar[tuple[Kernel[..., Any], ...]] = ()

    window = 1  # samples that one vector takes
    names: tuple[str, ...]  # of each channel's features; the vector holds them channel by channel

    def __init__(self, settings: Any, channels: int) -> None:
        self.channels = channels

    @property
    def size(self) -> int:
        return self.channels * len(self.names)

    @abstractmethod
    def extract(self, samples: Floats, times: Floats) -> Observations:
        """The vectors that these C-contiguous (rows, channels) samples complete."""

    @abstractmethod
    def cut(self) -> None:
        """Samples were lost: forget any unfinished window."""

    @abstractmethod
    def resolution(self, values: Floats) -> Floats:
        """For each feature, the smallest change from these (n, size) values that means anything."""

    @abstractmethod
    def feasible_width(self, values: Floats) -> Floats:
        """For each feature, the width of the range that any fault could reach, given healthy values."""

    def snapshot(self) -> dict[str, Floats]:
        return {}

    def restore(self, snapshot: dict[str, Floats]) -> None:  # noqa: B027 - most kinds hold nothing
        pass
