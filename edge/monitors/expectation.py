"""What each feature should be in given conditions: a Gaussian process over a fixed number of cells.

A cell is the mean of rows that had like conditions. Only rows from conditions that are still uncertain are taken
in, so what is well known stays as it was.
"""

import numpy as np

from edge.kernels import behaviour
from edge.monitors.base import Snapshot
from edge.samples import Floats

CELLS = 64
WELL_KNOWN = 0.03  # predictive variance, in a feature's spreads squared

_ROW_NOISE, _CELL_NOISE = 0.3, 0.01  # variances, likewise
_FARTHEST = 50.0  # scaled conditions are clipped here, which keeps the kernel's inverse sound


def likeness(points: Floats, cells: Floats) -> Floats:
    """The kernel of `behaviour.expect`, for many points."""
    products = points @ cells.T
    apart = (points**2).sum(axis=1)[:, None] + (cells**2).sum(axis=1) - 2 * products
    return 1 + products + np.exp(-0.5 * apart / behaviour.REACH**2)


class Expectation:
    """scaling: (2, p), each condition's centre and its weight. cells: (m, 1 + p + d), each a count and two means."""

    def __init__(self, scaling: Floats, cells: Floats) -> None:
        self.centre, self.weights = scaling
        self._conditions = scaling.shape[1]
        self._cells = np.zeros((CELLS, cells.shape[1]))
        self._cells[: len(cells)] = cells
        self._likeness = np.zeros(CELLS)
        self.refit()

    def scaled(self, conditions: Floats) -> Floats:
        return np.minimum(np.maximum((conditions - self.centre) * self.weights, -_FARTHEST), _FARTHEST)

    def at(self, points: Floats, before: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """For scaled points: what is expected, and the doubts of `behaviour.expect`."""
        expected, doubts = np.empty((len(points), len(before))), np.empty((len(points), 2))
        known = self._points, self._inverse, self._weights
        behaviour.expect(points, *known, before, spread, self._likeness, expected, doubts)
        return expected, doubts

    def over(self, points: Floats) -> Floats:
        return likeness(points, self._points) @ self._weights

    def learn(self, points: Floats, values: Floats) -> None:
        alike = likeness(points, self._points)
        variances = 2 + (points**2).sum(axis=1) - ((alike @ self._inverse) * alike).sum(axis=1)
        new = np.column_stack([np.ones(len(points)), points, values])[variances > WELL_KNOWN]
        if not len(new):
            return
        cells = np.vstack([self._cells[self._cells[:, 0] > 0], new])
        while len(cells) > CELLS:
            cells = self._nearest_joined(cells)
        self._cells[: len(cells)] = cells
        self.refit()

    def refit(self) -> None:
        cells = self._cells[self._cells[:, 0] > 0]
        self._points = cells[:, 1 : 1 + self._conditions].copy()
        noise = np.diag(_ROW_NOISE / cells[:, 0] + _CELL_NOISE)
        self._inverse: Floats = np.linalg.inv(likeness(self._points, self._points) + noise).astype(np.float64)
        self._weights = self._inverse @ cells[:, 1 + self._conditions :]

    def state(self) -> Snapshot:
        return {"cells": self._cells}

    def _nearest_joined(self, cells: Floats) -> Floats:
        points = cells[:, 1 : 1 + self._conditions]
        sizes = (points**2).sum(axis=1)
        apart = sizes[:, None] + sizes - 2 * points @ points.T
        np.fill_diagonal(apart, np.inf)
        kept, gone = divmod(int(apart.argmin()), len(cells))
        cells[kept, 0] += cells[gone, 0]
        cells[kept, 1:] += cells[gone, 0] / cells[kept, 0] * (cells[gone, 1:] - cells[kept, 1:])
        return np.delete(cells, gone, axis=0)
