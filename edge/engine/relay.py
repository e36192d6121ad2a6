"""Turns one monitor's figures into readings for another."""

from typing import NamedTuple

import numpy as np

from edge.monitors import MonitorSettings
from edge.samples import Block


class Figures(NamedTuple):
    """At one observation. A figure that is left out is a missing reading."""

    time_s: float
    values: dict[str, float]


class Relay:
    """What the reader needs beside the figures, such as an hour meter or a load, is the source's latest."""

    def __init__(self, wanted: tuple[str, ...], upstream: MonitorSettings) -> None:
        self._figures = tuple(name for name in wanted if name in upstream.figure_names)
        self.others = tuple(name for name in wanted if name and name not in upstream.figure_names)
        self._latest = np.full(len(self.others), np.nan)  # since the last figures

    def hear(self, block: Block) -> None:
        """Every block of the source, before the figures that come of it."""
        for at, column in enumerate(block.columns(self.others).T if self.others else ()):
            if len(read := column[~np.isnan(column)]):
                self._latest[at] = read[-1]

    def block(self, figures: list[Figures], source: Block) -> Block:
        rows = [[*(row.values.get(name, np.nan) for name in self._figures), *self._latest] for row in figures]
        self._latest[:] = np.nan
        times_s = np.array([row.time_s for row in figures])
        values = np.array(rows, dtype=np.float64)
        return Block((*self._figures, *self.others), values, times_s, source.epoch_s, asset=source.asset)
