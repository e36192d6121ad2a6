import numpy as np
import pytest
from scipy import stats

from edge.kernels.jit import kernel
from edge.kernels.random import epanechnikov_pair, normal_pair, systematic, uniform


@kernel("void(RNG, M)")
def draw(rng, out):
    for i in range(out.shape[1]):
        out[0, i] = uniform(rng)
        out[1, i], out[2, i] = normal_pair(rng)
        out[3, i], out[4, i] = epanechnikov_pair(rng)


@kernel("void(V, RNG, i8[::1])")
def resample(weights, rng, parents):
    systematic(weights, rng, parents)


def test_distributions():
    out = np.empty((5, 50_000))
    draw(np.zeros(1, np.uint64), out)
    assert stats.kstest(out[0], "uniform").pvalue > 0.01
    assert stats.kstest(out[1:3].ravel(), "norm").pvalue > 0.01
    assert stats.kstest(out[3] ** 2 + out[4] ** 2, lambda square: 2 * square - square**2).pvalue > 0.01
    assert np.abs(np.corrcoef(out) - np.eye(5)).max() < 0.02


def test_systematic_resampling_is_unbiased_and_tight():
    weights = np.random.default_rng(0).dirichlet(np.ones(10))
    rng, parents, counts = np.zeros(1, np.uint64), np.empty(10, np.int64), []
    for _ in range(5000):
        resample(weights, rng, parents)
        counts.append(np.bincount(parents, minlength=10))
    assert np.mean(counts, axis=0) == pytest.approx(10 * weights, abs=0.03)
    assert np.abs(counts - 10 * weights).max() < 1
