"""Simulated lives that stay flat and then fail unevenly. Each is (readings, 2): the RMS, and the age."""

import numpy as np


def _noisy(levels, rng, step):
    rough = np.convolve(rng.normal(0, 1, len(levels) + 7), np.ones(8) / 8**0.5, "valid")
    damage = np.minimum(levels / levels.min() - 1, 2)
    noise = rng.normal(0, 0.02, len(levels)) + 0.04 * damage * rough
    return np.column_stack([levels * np.exp(noise), step * np.arange(len(levels))])


def spalling(seed):
    """Tens to thousands of minutes, of which anything from the last reading to nine tenths is a climb."""
    rng = np.random.default_rng([1, seed])
    count = int(np.clip(np.exp(rng.normal(5.5, 1.2)), 40, 3000))
    climb = np.clip(np.exp(rng.normal(4.2, 0.9)) / count, 0.02, 0.9) if rng.random() > 0.08 else 1.5 / count
    gone = np.maximum(np.linspace(0, 1, count) - 1 + climb, 0) / climb
    steps = np.cumsum(rng.gamma(0.4, 1, 12))
    uneven = np.interp(gone, np.linspace(0, 1, 13), np.r_[0, steps / steps[-1]])
    damage = 0.6 * gone ** np.exp(rng.normal(0.4, 0.6)) + 0.4 * uneven
    return _noisy(rng.uniform(0.3, 0.6) + rng.uniform(3.5, 8) * damage, rng, 1.0)


def healing(seed):
    """Thousands of hours. After onset it jumps and partly heals, several times, and then runs away."""
    rng = np.random.default_rng([2, seed])
    count = int(700 * rng.weibull(1.8)) + 120
    share, climb = np.linspace(0, 1, count), rng.uniform(0.08, 0.5)
    gone = np.maximum(share - 1 + climb, 0) / climb
    damage = 0.5 * gone + rng.uniform(4, 7) * gone ** rng.uniform(8, 25)
    for at in rng.uniform(0.1, 0.9, 3):
        since = np.maximum(gone - at, 0)
        damage += (since > 0) * rng.uniform(0.4, 1.3) * (0.2 + 0.8 * np.exp(-((since / 0.12) ** 2)))
    return _noisy(rng.uniform(1.2, 1.8) * (1 + 0.15 * np.exp(-30 * share) + damage), rng, 8.0)


def sudden(seed):
    """Hundreds of days: a running-in, spikes, a slow wander, and failure in the last few percent."""
    rng = np.random.default_rng([3, seed])
    count = int(np.exp(rng.normal(6.3, 0.5)))
    share, climb = np.linspace(0, 1, count), np.exp(rng.normal(-3.3, 0.7))
    gone = np.maximum(share - 1 + climb, 0) / climb
    wander = np.cumsum(rng.normal(0, 0.12 / count**0.5, count)) + rng.uniform(0, 0.5) * np.exp(-8 * share)
    spikes = (rng.random(count) < 0.01) * rng.exponential(0.4, count)
    return (
        _noisy(20 * np.exp(wander + rng.uniform(1.4, 2.4) * gone**0.8), rng, 0.5)
        * np.c_[1 + spikes, share * 0 + 1]
    )
