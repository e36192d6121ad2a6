"""Gaussian mixtures that are wide enough for stretches of data that they have not seen."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import median_filter
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from edge.features import Features
from edge.samples import Bools, Floats, Ints

_MOST_ROWS_TO_CLUSTER = 4000
_FOLDS = 10
_SHORT_RUN = 30  # a recording of no more vectors than this is held out whole
_MOST_ROWS_TO_CHOOSE_MODES = 20_000
# The rest of a held-out fit's covariance is the full fit's. Otherwise one stretch that is odd in one
# feature would seem so far out that the monitor went deaf in all of them.
_HELD_OUT_SHARE = 0.75
_MODE_GAIN = 0.4  # in log density a row; less is only a density that is not quite Gaussian
_SPIKE_SD = 8.0


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats  # (modes,)
    means: Floats  # (modes, d)
    covariances: Floats  # (modes, d, d)

    @property
    def factors(self) -> Floats:
        return np.linalg.cholesky(self.covariances).astype(np.float64)

    def log_density(self, values: Floats) -> Floats:
        parts = []
        for weight, mean, factor in zip(self.weights, self.means, self.factors, strict=True):
            distances = (solve_triangular(factor, (values - mean).T, lower=True) ** 2).sum(axis=0)
            parts.append(np.log(weight) - np.log(np.diag(factor)).sum() - distances / 2)
        return np.asarray(logsumexp(parts, axis=0) - values.shape[1] / 2 * np.log(2 * np.pi))

    def widened(self, factor: float = 1.0, extra: Floats | float = 0.0) -> Self:
        return replace(self, covariances=self.covariances * factor + extra)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        modes = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.normal(size=(count, self.means.shape[1]))
        for mode, factor in enumerate(self.factors):
            noise[modes == mode] = noise[modes == mode] @ factor.T
        return self.means[modes] + noise


def resolution(features: Features, values: Floats) -> Floats:
    """Never zero, even for a channel that reads zero throughout."""
    found = features.resolution(values)
    return np.where(found > 1e-100, found, 1e-9)


def cluster(values: Floats, modes: int, features: Features) -> Ints:
    """Each row's operating mode."""
    if modes == 1:
        return np.zeros(len(values), dtype=np.int64)
    floor = resolution(features, values)
    # Differences finer than a feature's resolution are blurred, so that they cannot pass for modes.
    blurred = values + floor * np.random.default_rng(0).normal(size=values.shape)
    centre, scale = blurred.mean(axis=0), blurred.std(axis=0)
    some = blurred[:: -(-len(values) // _MOST_ROWS_TO_CLUSTER)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted = GaussianMixture(modes, init_params="k-means++", n_init=3, random_state=0)
        fitted.fit((some - centre) / scale)
    return np.asarray(fitted.predict((values - centre) / scale), dtype=np.int64)


def fit_gaussian(values: Floats, features: Features) -> tuple[Floats, Floats]:
    """Mean and covariance, with correlations shrunk by d / (d + n), and no finer than can be read."""
    n, d = values.shape
    covariance = np.atleast_2d(np.cov(values.T)) if n > 1 else np.zeros((d, d))
    swing = features.common_swing(values)
    shrink = max(d / (d + n), 1e-6)
    diagonal = shrink * np.diag(covariance) + resolution(features, values) ** 2
    return values.mean(axis=0), (1 - shrink) * covariance + np.diag(diagonal) + np.outer(swing, swing)


def fit_mixture(values: Floats, assigned: Ints, features: Features) -> Mixture:
    modes, counts = np.unique(assigned, return_counts=True)
    means, covariances = zip(
        *(fit_gaussian(values[assigned == mode], features) for mode in modes), strict=True
    )
    return Mixture(counts / len(values), np.array(means), np.array(covariances))


def spikes(runs: list[Floats], features: Features) -> list[Bools]:
    """Vectors far from both their neighbours and the bulk. A few of them would widen a whole density."""
    values = np.concatenate(runs)
    none = [np.zeros(len(run), dtype=bool) for run in runs]
    if len(values) < 50:
        return none
    misses = [np.abs(run - median_filter(run, size=(5, 1), mode="mirror")) for run in runs]
    usual = np.quantile(np.concatenate(misses), 0.95, axis=0) / 2 + resolution(features, values)
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    found = [
        ((miss > _SPIKE_SD * usual) & ((run < low) | (run > high))).any(axis=1)
        for run, miss in zip(runs, misses, strict=True)
    ]
    return found if sum(spike.sum() for spike in found) <= 0.1 * len(values) else none


def contiguous_folds(runs: list[Floats]) -> Ints:
    """Contiguous stretches to hold out. Shuffled windows would hide how much recordings differ."""
    lengths = [len(run) for run in runs]
    if len(runs) >= 3 and max(lengths) <= _SHORT_RUN:
        return np.repeat(np.arange(len(runs)) * min(len(runs), _FOLDS) // len(runs), lengths)
    count = min(max(sum(lengths) // 6, 3), _FOLDS)
    return np.arange(sum(lengths)) * count // sum(lengths)


def held_out_scores(
    values: Floats, modes: Ints, folds: Ints, variety: Floats | float, features: Features
) -> Floats:
    """Each vector's log density under a fit that did not see its stretch."""
    whole = fit_mixture(values, modes, features)
    scores = np.empty(len(values))
    for fold in np.unique(folds):
        out = folds == fold
        means, covariances = whole.means.copy(), whole.covariances.copy()
        for at, mode in enumerate(np.unique(modes)):
            rest = values[~out & (modes == mode)]
            if len(rest) > 1:  # a mode that occurs only in this stretch cannot be judged by the others
                means[at], covariance = fit_gaussian(rest, features)
                covariances[at] += _HELD_OUT_SHARE * (covariance - covariances[at])
        scores[out] = Mixture(whole.weights, means, covariances + variety).log_density(values[out])
    return scores


def choose_modes(
    values: Floats,
    folds: Ints,
    variety: Floats | float,
    most: int,
    features: Features,
    attempt: Callable[[Floats, int], tuple[Floats, Ints]] | None = None,
) -> int:
    """The fewest modes after which two more bring no clear gain on held-out stretches.

    `attempt` takes the place of plain clustering, and may change the values as it sorts them.
    """
    thin = slice(None, None, -(-len(values) // _MOST_ROWS_TO_CHOOSE_MODES))
    values, folds = values[thin], folds[thin]
    fewest = max(20, 3 * values.shape[1])  # vectors to a mode
    best, best_score = 1, -np.inf
    for count in range(1, max(min(most, len(values) // fewest), 1) + 1):
        if count > best + 2:
            break
        sorted_, modes = attempt(values, count) if attempt else (values, cluster(values, count, features))
        score = held_out_scores(sorted_, modes, folds, variety, features).mean()
        if (
            count == 1 or np.bincount(modes, minlength=count).min() >= fewest / 2
        ) and score > best_score + _MODE_GAIN:
            best, best_score = count, score
    return best
