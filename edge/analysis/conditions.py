"""Which channels look like a machine's conditions, its load and weather, rather than signs of its health."""

import re
from collections.abc import Sequence

import numpy as np

from edge.samples import Floats

_WORDS = frozenset(
    [
        "amb",
        "ambient",
        "outside",
        "outdoor",
        "weather",
        "humidity",
        "dew",
        "wind",
        "baro",
        "barometric",
        "load",
        "speed",
        "rpm",
        "power",
        "pwr",
        "kw",
        "mw",
        "setpoint",
        "demand",
        "throughput",
    ]
)
_SIGNS = frozenset(["bearing", "bear", "vibration", "vib", "winding", "oil"])  # as in "high speed bearing"
_EXPLAINS = 0.5  # of the variance, of at least half of the other channels
_FEWEST_ROWS, _FEWEST_CHANNELS = 30, 3


def likely_conditions(names: Sequence[str], rows: Floats | None = None) -> list[str]:
    """By their names, or else the one that best explains the rest of these (rows, channels). Never all of them."""
    named = [name for name in names if _WORDS & (words := _words(name)) and not _SIGNS & words]
    if named or rows is None or len(names) < _FEWEST_CHANNELS:
        return named if len(named) < len(names) else []
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < _FEWEST_ROWS:
        return []
    standard = (rows - rows.mean(axis=0)) / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf)
    shares = (standard.T @ standard / len(rows)) ** 2
    np.fill_diagonal(shares, 0)
    best = int(shares.sum(axis=1).argmax())
    return [names[best]] if 2 * (shares[best] > _EXPLAINS).sum() >= len(names) - 1 else []


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()))
