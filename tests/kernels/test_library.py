import numpy as np
from scipy.stats import multivariate_normal, norm, t

from edge.kernels import library

RNG = np.random.default_rng(0)
GRID = np.linspace(0, 1, 9)
CURVES, LENGTHS = RNG.normal(size=(3, 9, 2)).cumsum(axis=1), np.array([80.0, 100, 130])
AGES = np.sort(RNG.uniform(0, 60, 50))
READINGS = RNG.normal(size=(50, 2))


def curve(life, shares):
    return np.column_stack([np.interp(shares, GRID, CURVES[life, :, k]) for k in range(2)])


def filed():
    bins, width = np.zeros((library.BINS, 4)), np.array([1 / 64])
    for age, reading in zip(AGES, READINGS, strict=True):
        library.file_reading(bins, width, age, reading)
    return bins, width[0]


def test_bins_hold_the_means_of_their_ages():
    bins, width = filed()
    assert width == 2
    for at, own in enumerate(bins):
        rows = np.column_stack([AGES, READINGS])[at == AGES // 2]
        np.testing.assert_allclose(own, [len(rows), *(rows.sum(axis=0) / max(len(rows), 1))])


def test_the_papers_weights():
    likelihoods = np.array(
        [norm.pdf(READINGS - curve(life, AGES / LENGTHS[life])).prod(axis=1) for life in range(3)]
    )
    for add, exact in ((False, likelihoods[:, -1]), (True, likelihoods.sum(axis=1))):
        totals = np.full(3, -np.inf)
        for age, reading in zip(AGES, READINGS, strict=True):
            library.weigh_plainly(CURVES, LENGTHS, age, reading, add, totals)
        np.testing.assert_allclose(np.exp(totals), 2 * np.pi * exact)


def test_loose_weights_are_gaussian_likelihoods_with_the_offsets_integrated_out():
    bins, _ = filed()
    count, ages, means = bins[bins[:, 0] > 0, 0], bins[bins[:, 0] > 0, 1], bins[bins[:, 0] > 0, 2:]
    progress, spreads = np.tile(GRID**2, (3, 1)), np.array([[1.0, 2], [0.5, 3], [10, 10]])
    looseness = np.array([0.2, 1e-12, 0.7, 0.4, 0.01, 0.5])  # with no shift, a particle is a plain stretch
    remaining, found = np.linspace(5, 90, 12), np.empty(12)
    library.weigh_loosely(CURVES, progress, LENGTHS, spreads, looseness, bins, 60.0, 1, remaining, found)

    exact = np.empty(12)
    for i, whole in enumerate(60 + remaining):
        late = GRID[np.minimum((8 * ages / whole).astype(int), 7)] ** 2
        misses = means - curve(i % 3, ages / whole)
        noise = np.diag(1 / count + 0.1)
        fit = sum(
            multivariate_normal(
                cov=noise + 0.7 * start * np.outer(1 - late, 1 - late) + 0.4 * end * np.outer(late, late)
            ).logpdf(miss)
            for miss, start, end in zip(misses.T, *spreads[:2], strict=True)
        )
        exact[i] = 0.5 * fit + t(4).logpdf(np.log(whole / LENGTHS[i % 3]) / 0.2) - np.log(whole)
    assert np.isneginf(found[1::3]).all()
    assert np.ptp(np.delete(found - exact, np.s_[1::3])) < 1e-6
