"""Gaussian mixtures that are wide enough for stretches of data that they have not seen."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from edge.features import Features
from edge.samples import Floats, Ints

_MOST_ROWS_TO_CLUSTER = 4000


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
    shrink = max(d / (d + n), 1e-6)
    diagonal = shrink * np.diag(covariance) + resolution(features, values) ** 2
    return values.mean(axis=0), (1 - shrink) * covariance + np.diag(diagonal)


def fit_mixture(values: Floats, assigned: Ints, features: Features) -> Mixture:
    modes, counts = np.unique(assigned, return_counts=True)
    means, covariances = zip(
        *(fit_gaussian(values[assigned == mode], features) for mode in modes), strict=True
    )
    return Mixture(counts / len(values), np.array(means), np.array(covariances))
