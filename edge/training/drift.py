"""What healthy features do over time: which wander, such as a temperature, and how steady the others are."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.signal import lfilter
from scipy.sparse.csgraph import connected_components

from edge.features import Features
from edge.kernels import hmm
from edge.samples import Bools, Floats, Ints
from edge.training.mixture import choose_modes, cluster, column_sds, is_wide, resolution

FEWEST_ROWS = 100

# A feature that made only so many independent swings in training has shown about half of its variance.
_SWINGS = 16.0
_WANDERING_GAIN, _STEADY_GAIN = 4.0, 1.0  # for the length of the training data
_WANDERING_LEASH, _STEADY_LEASH = 100.0, 2.0  # standard deviations
_LEAST_SHIFT_SD = 0.3  # of a running mean, as a share of the feature's own: no healthy machine is steadier
_WORST_SHIFT_SD = 0.33  # as a share of the largest running mean in training
_MOST_UNSEEN = 1.0  # of many features' slow covariance, for what the training data was too short to show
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

    def sort(rows: Floats, count: int) -> Ints:
        modes = cluster(rows, count, features)
        return cluster(_without_drift(rows, modes), count, features) if count > 1 else modes

    def attempt(rows: Floats, count: int) -> tuple[Floats, Ints]:
        modes = sort(rows, count)
        return _without_drift(rows, modes), modes

    return sort(values, choose_modes(values, folds, 0.0, most, features, attempt))


def habits(values: Floats, modes: Ints, features: Features) -> Habits:
    modes = np.unique(modes, return_inverse=True)[1]
    passes = np.zeros((modes.max() + 1, modes.max() + 1))
    np.add.at(passes, (modes[:-1], modes[1:]), 1)
    points = connected_components(passes > _INTERLEAVED * passes.sum(axis=1, keepdims=True), directed=False)[
        1
    ]
    anchors = np.array([values[points[modes] == point].mean(axis=0) for point in points])
    # A million rows leave room for one more array of their size, so it is used again and again.
    residuals = anchors[modes]
    np.subtract(values, residuals, out=residuals)
    variances = column_sds(residuals) ** 2
    finest = np.hypot(resolution(features, values), features.common_swing(values))
    sds = np.hypot(np.sqrt(variances), finest)

    swings = np.array([_independent_rows(column) for column in residuals.T])
    unseen = variances * (_SWINGS / swings) ** 4
    wanders = unseen > 0.25 * sds**2
    # A feature that lags behind a change of operating point, as warmth does, may be anywhere between them.
    switches = np.flatnonzero(np.diff(points[modes]))
    if len(switches):
        moved, apart = (
            np.abs(rows[at[switches + 1]] - rows[at[switches]]).mean(axis=0)
            for rows, at in ((values, np.arange(len(values))), (anchors, modes))
        )
        unseen += (moved < 0.3 * apart) * (np.ptp(anchors, axis=0) / 3) ** 2
    slow = residuals
    for column in slow.T:
        column[:] = _followed(column)
    slow_sds, farthest = column_sds(slow), np.maximum(slow.max(axis=0), -slow.min(axis=0))
    # Features that have wandered as one, like a motor's three currents, will go on doing so. Short series
    # are often correlated by chance, so only the strongest ties count.
    slow -= slow.mean(axis=0)
    slow /= slow_sds + 1e-300
    together = slow.T @ slow / len(slow)
    slow_covariance = together * np.outer(slow_sds, slow_sds)
    groups = connected_components(np.abs(together) > _TIED, directed=False)[1]
    together *= groups == groups[:, None]
    np.fill_diagonal(together, 1)
    drift = np.zeros((hmm.DRIFT_ROWS, values.shape[1]))
    drift[hmm.GAIN] = np.where(wanders, _WANDERING_GAIN, _STEADY_GAIN) / len(values)
    drift[hmm.SPEED] = wanders * drift[hmm.GAIN] * sds
    drift[hmm.LEASH] = np.where(wanders, _WANDERING_LEASH, _STEADY_LEASH) * sds
    at_least = variances * _LEAST_SHIFT_SD**2
    drift[hmm.SHIFT_LIMIT] = np.sqrt(np.maximum(slow_sds**2, at_least) + unseen + finest**2)
    # A thermal lag, say, has far longer tails than its variance suggests.
    drift[hmm.SHIFT_LIMIT] = np.maximum(drift[hmm.SHIFT_LIMIT], _WORST_SHIFT_SD * farthest)
    # A feature that is dead still in one mode, as in a stopped machine, does not drift there.
    own_sds = np.array([column_sds(values[modes == mode]) for mode in range(len(anchors))])
    unseen_covariance = together * np.sqrt(np.outer(unseen, unseen))
    if is_wide(values):  # baselines of their own, and room of their own, would undo the ties
        unseen_covariance = slow_covariance * min(
            float(np.max(unseen / (slow_sds**2 + finest**2))), _MOST_UNSEEN
        )
        drift[[hmm.GAIN, hmm.SPEED]] = 0
    return Habits(
        drift,
        np.stack([anchors, np.where(wanders, 1, np.minimum(4 * own_sds / sds, 1))]),
        unseen_covariance,
        wanders,
    )


def _independent_rows(series: Floats) -> float:
    """The length over the integrated autocorrelation time, summed as far as the correlation is positive."""
    series = series - series.mean()
    if not series.any():
        return float(len(series))
    padded = fft.next_fast_len(2 * len(series), real=True)
    correlations = fft.irfft(np.abs(fft.rfft(series, padded)) ** 2, padded)[: len(series)] / (series @ series)
    return float(len(series) / (2 * correlations[: np.argmax(correlations <= 0)].sum() - 1))


def _followed(residuals: Floats) -> Floats:
    """The exponentially weighted mean of the readings before each."""
    gain = hmm.SMOOTHING
    return lfilter([0, gain], [1, gain - 1], residuals, zi=[residuals[: int(1 / gain)].mean()])[0]


def _without_drift(values: Floats, modes: Ints) -> Floats:
    """Less the slow part of each feature about its modes' means, where it has one."""
    steadied, counts = np.empty_like(values), np.maximum(np.bincount(modes), 1)
    for at, column in enumerate(map(np.ascontiguousarray, values.T)):
        drift = np.zeros_like(column)
        for _ in range(2):
            residuals = column - (np.bincount(modes, column - drift) / counts)[modes]
            followed = _followed(residuals)
            drift = followed * ((residuals - followed).var() < 0.9 * residuals.var())
        steadied[:, at] = column - drift
    return steadied
