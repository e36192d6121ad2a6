"""What healthy features do over time: which wander, such as a temperature, and how steady the others are."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import correlate, lfilter
from scipy.sparse.csgraph import connected_components

from edge.features import Features
from edge.kernels import hmm
from edge.samples import Bools, Floats, Ints
from edge.training.mixture import choose_modes, cluster, resolution

FEWEST_ROWS = 100

# A feature that made only so many independent swings in training has shown about half of its variance.
_SWINGS = 16.0
_WANDERING_GAIN, _STEADY_GAIN = 4.0, 1.0  # for the length of the training data
_WANDERING_LEASH, _STEADY_LEASH = 100.0, 2.0  # standard deviations
_LEAST_SHIFT_SD = 0.3  # of a running mean, as a share of the feature's own: no healthy machine is steadier
_WORST_SHIFT_SD = 0.33  # as a share of the largest running mean in training
_TIED = 0.98  # correlation of running means
_INTERLEAVED = 0.05  # modes that pass into each other at this share of rows are one operating point


@dataclass(frozen=True, eq=False)
class Habits:
    drift: Floats  # (hmm.DRIFT_ROWS, features)
    anchors: Floats  # (2, modes, features), as kernels.hmm has them
    unseen: Floats  # covariance that the training data was too short to show
    wanders: Bools


def find_modes(values: Floats, folds: Ints, most: int, features: Features) -> Ints:
    """Each row's mode, judged with any drift taken out, since slices of a drift can pass for modes."""

    def attempt(rows: Floats, count: int) -> tuple[Floats, Ints]:
        modes = cluster(rows, count, features)
        modes = cluster(rows - _drift(rows, modes), count, features)
        return rows - _drift(rows, modes), modes

    return attempt(values, choose_modes(values, folds, 0.0, most, features, attempt))[1]


def habits(values: Floats, modes: Ints, features: Features) -> Habits:
    modes = np.unique(modes, return_inverse=True)[1]
    passes = np.zeros((modes.max() + 1, modes.max() + 1))
    np.add.at(passes, (modes[:-1], modes[1:]), 1)
    points = connected_components(passes > _INTERLEAVED * passes.sum(axis=1, keepdims=True), directed=False)[
        1
    ]
    anchors = np.array([values[points[modes] == point].mean(axis=0) for point in points])
    residuals = values - anchors[modes]
    finest = np.hypot(resolution(features, values), features.common_swing(values))
    sds = np.hypot(residuals.std(axis=0), finest)

    swings = np.array([_independent_rows(column) for column in residuals.T])
    unseen = residuals.var(axis=0) * (_SWINGS / swings) ** 4
    wanders = unseen > 0.25 * sds**2
    # A feature that lags behind a change of operating point, as warmth does, may be anywhere between them.
    switches = np.flatnonzero(np.diff(points[modes]))
    if len(switches):
        moved, apart = (
            np.abs(rows[switches + 1] - rows[switches]).mean(axis=0) for rows in (values, anchors[modes])
        )
        unseen += (moved < 0.3 * apart) * (np.ptp(anchors, axis=0) / 3) ** 2
    smoothed = _followed(residuals, hmm.SMOOTHING)
    # Features that have wandered as one, like a motor's three currents, will go on doing so. Short series
    # are often correlated by chance, so only the strongest ties count.
    slow = (smoothed - smoothed.mean(axis=0)) / (smoothed.std(axis=0) + 1e-300)
    together = slow.T @ slow / len(slow)
    groups = connected_components(np.abs(together) > _TIED, directed=False)[1]
    together *= groups == groups[:, None]
    np.fill_diagonal(together, 1)
    drift = np.zeros((hmm.DRIFT_ROWS, values.shape[1]))
    drift[hmm.GAIN] = np.where(wanders, _WANDERING_GAIN, _STEADY_GAIN) / len(values)
    drift[hmm.SPEED] = wanders * drift[hmm.GAIN] * sds
    drift[hmm.LEASH] = np.where(wanders, _WANDERING_LEASH, _STEADY_LEASH) * sds
    at_least = residuals.var(axis=0) * _LEAST_SHIFT_SD**2
    drift[hmm.SHIFT_LIMIT] = np.sqrt(np.maximum(smoothed.var(axis=0), at_least) + unseen + finest**2)
    # A thermal lag, say, has far longer tails than its variance suggests.
    drift[hmm.SHIFT_LIMIT] = np.maximum(
        drift[hmm.SHIFT_LIMIT], _WORST_SHIFT_SD * np.abs(smoothed).max(axis=0)
    )
    # A feature that is dead still in one mode, as in a stopped machine, does not drift there.
    own_sds = np.array([values[modes == mode].std(axis=0) for mode in range(len(anchors))])
    return Habits(
        drift,
        np.stack([anchors, np.where(wanders, 1, np.minimum(4 * own_sds / sds, 1))]),
        together * np.sqrt(np.outer(unseen, unseen)),
        wanders,
    )


def _independent_rows(series: Floats) -> float:
    """The length over the integrated autocorrelation time, summed as far as the correlation is positive."""
    series = series - series.mean()
    if not series.any():
        return float(len(series))
    correlations = correlate(series, series)[len(series) - 1 :] / (series @ series)
    return float(len(series) / (2 * correlations[: np.argmax(correlations <= 0)].sum() - 1))


def _followed(residuals: Floats, gain: float) -> Floats:
    """The exponentially weighted mean of the rows before each."""
    first = residuals[: int(1 / gain)].mean(axis=0)
    return lfilter([0, gain], [1, gain - 1], residuals, axis=0, zi=first[None])[0]


def _drift(values: Floats, modes: Ints) -> Floats:
    """The slow part of each feature about its modes' means, where it has one."""
    drift = np.zeros_like(values)
    for _ in range(2):
        residuals = values.copy()
        for mode in np.unique(modes):
            residuals[modes == mode] -= (values - drift)[modes == mode].mean(axis=0)
        followed = _followed(residuals, hmm.SMOOTHING)
        drift = followed * ((residuals - followed).var(axis=0) < 0.9 * residuals.var(axis=0))
    return drift
