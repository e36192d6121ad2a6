import numpy as np
import pytest
from scipy import signal, stats

from edge.kernels.windows import NOISE_FLOOR, ar_features, stats_features


def burg(x, order):
    forward = backward = x - x.mean()
    found = []
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        power = forward @ forward + backward @ backward + 2 * len(forward) * NOISE_FLOOR * x.var()
        k = 2 * forward @ backward / power
        forward, backward = forward - k * backward, backward - k * forward
        found.append(k)
    return [*found, x.std()]


def indicators(x):
    rms, peak = np.sqrt(np.mean(x**2)), np.abs(x).max()
    return [rms, peak, peak / rms, stats.kurtosis(x, fisher=False)]


def run(kernel, samples, window, width):
    windows, channels = len(samples) // window, samples.shape[1]
    features, spread = np.empty((windows, channels * width)), np.empty((windows, channels))
    kernel(samples, np.empty((2, window)), features, spread)
    return features.reshape(windows, channels, width)


@pytest.mark.parametrize(
    ("kernel", "width", "twin"),
    [
        (ar_features, 2, lambda x: burg(x, 1)),
        (ar_features, 6, lambda x: burg(x, 5)),
        (stats_features, 4, indicators),
    ],
)
def test_agrees_with_numpy(kernel, width, twin):
    samples = np.random.default_rng(0).normal(size=(300, 3)).cumsum(axis=0) + np.array([0, 1e6, -3])
    expected = [[twin(x) for x in window.T] for window in samples.reshape(3, 100, 3)]
    np.testing.assert_allclose(run(kernel, samples, 100, width), expected, rtol=1e-7, atol=1e-9)


def test_recovers_a_known_ar2_process():
    x = signal.lfilter([1], [1, -0.9, 0.5], np.random.default_rng(0).normal(size=50_000))
    k1, k2, _ = run(ar_features, x[:, None].copy(), 50_000, 3)[0, 0]
    assert (k1 * (1 - k2), k2) == pytest.approx((0.9, -0.5), abs=0.02)


def test_a_pure_tone_stays_inside_the_stationary_region():
    tone = np.sin(0.377 * np.arange(20_000))[:, None].copy()
    assert np.abs(run(ar_features, tone, 200, 5)[..., :4]).max() < 1


@pytest.mark.parametrize("level", [0.0, 0.1, -1e9])
def test_a_constant_gives_finite_features(level):
    flat = np.full((50, 1), level)
    assert run(ar_features, flat, 50, 3).ravel().tolist() == [0, 0, 0]
    assert run(stats_features, flat, 50, 4).ravel().tolist() == pytest.approx([abs(level), abs(level), 1, 0])


@pytest.mark.parametrize("kernel", [ar_features, stats_features])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_bad_sample_costs_one_channel_of_one_window(kernel, bad):
    samples = np.random.default_rng(0).normal(size=(100, 2))
    samples[60, 1] = bad
    features = run(kernel, samples, 50, 4)
    assert np.isnan(features[1, 1]).all()
    assert np.isfinite(features).sum() == 12
