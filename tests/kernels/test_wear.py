import numpy as np
import pytest
from scipy import stats

from edge.kernels import wear_history as past
from edge.kernels import wear_marginal as marginal
from edge.kernels import wear_prior as law
from edge.kernels import wear_sir as sir
from edge.kernels.jit import kernel

N = 4000
NOISE = 0.02**2


def seeded():
    return np.ones(1, np.uint64)


def remembered(ages, wears):
    history, track = np.zeros((past.HISTORY_ROWS, past.BINS + 1)), np.zeros(past.TRACK_SIZE)
    for age, wear in zip(ages, wears, strict=True):
        past.remember(history, track, age, wear)
    return history, track


def ramp(count=20):
    rng = np.random.default_rng(0)
    ages = np.concatenate([[0], rng.uniform(0.5, 1.5, count - 1).cumsum()])
    return ages, 0.01 * ages + rng.normal(0, NOISE**0.5, count)


def kalman(mean, covariance, ages, wears, growth=0.0, noise_of=lambda step: np.zeros((2, 2))):
    fit = 0.0
    for step, wear in zip(np.diff(ages), wears[1:], strict=True):
        move = np.array(
            [[1, np.expm1(growth * step) / growth if growth else step], [0, np.exp(growth * step)]]
        )
        mean, covariance = move @ mean, move @ covariance @ move.T + noise_of(step)
        variance = covariance[0, 0] + NOISE
        fit += stats.norm(mean[0], variance**0.5).logpdf(wear)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (wear - mean[0]), covariance - np.outer(gain, gain) * variance
    return mean, covariance, fit


def test_the_series_for_growth_matches_exp():
    for x in np.linspace(-12, 12, 48):
        assert law.grow(x) == pytest.approx((np.exp(x), np.expm1(x) / x), rel=2e-4)


def test_history_keeps_every_reading_and_the_detail_of_a_late_rise():
    ages = np.arange(20_000.0)
    wears = np.maximum(ages - 19_800, 0) / 400 + np.random.default_rng(0).normal(0, 0.002, 20_000)
    history, track = remembered(ages, wears)
    age, wear, count = history[: past.COUNT + 1, : past.BINS]
    assert (count.sum(), count @ age, count @ wear) == pytest.approx((20_000, ages.sum(), wears.sum()))
    assert (age > 19_800).sum() > 15
    assert track[past.NOISE_NOW] ** 0.5 == pytest.approx(0.002, rel=0.35)


def test_each_marginal_particle_is_a_kalman_filter_weighed_by_its_evidence():
    ages, wears = ramp()
    growths, wander, drift = [0.0, 0.05, -0.03], 1e-5, 1e-7
    laws, belief = np.zeros((law.HYPOTHESIS_ROWS, 3)), np.zeros((marginal.BELIEF_ROWS, 3))
    laws[law.GROWTH], laws[law.WANDER], laws[law.DRIFT] = growths, wander, drift
    laws[law.NOISE_FACTOR], laws[law.LATE_VARIANCE], belief[marginal.LEVEL_VARIANCE] = 1, 1e-3, 1e-2
    for at in range(1, len(ages)):
        marginal.marginal_predict(laws, belief, ages[at - 1], ages[at], NOISE)
        marginal.marginal_update(laws, belief, wears[at], NOISE - past.LEAST_NOISE, 1.0)

    def noise_of(t):
        return np.array([[wander * t + drift * t**3 / 3, drift * t**2 / 2], [drift * t**2 / 2, drift * t]])

    means, covariances, fits = zip(
        *(kalman(np.zeros(2), np.diag([1e-2, 1e-3]), ages, wears, g, noise_of) for g in growths), strict=True
    )
    np.testing.assert_allclose(belief[:2].T, means, rtol=1e-6)
    np.testing.assert_allclose(belief[2:5].T, [c[np.triu_indices(2)] for c in covariances], rtol=1e-6)
    np.testing.assert_allclose(belief[marginal.WEIGHT], np.exp(fits) / np.exp(fits).sum(), rtol=1e-6)


def test_the_refit_finds_the_posterior_that_plain_importance_sampling_does():
    history, track = remembered(*ramp(12))
    prior, fleet = np.zeros(law.PRIOR_SIZE), np.zeros((0, law.FLEET_COLUMNS))
    prior[law.LINEAR_SHARE] = 0.5
    lines = np.zeros((law.LINE_ROWS, past.BINS))
    laws, belief = np.zeros((law.HYPOTHESIS_ROWS, N)), np.zeros((marginal.BELIEF_ROWS, N))
    work, parents = np.zeros((marginal.WORK_ROWS, N)), np.zeros(N, np.int64)
    marginal.marginal_refit(history, track, prior, fleet, laws, belief, seeded(), lines, work, parents)

    drawn, judged = np.zeros_like(laws), np.zeros_like(belief)
    law.hypothesise(
        np.random.default_rng(1).random((law.CUBE_ROWS, N)), history, track, lines, prior, fleet, drawn
    )
    marginal._run_history(drawn, history, 12, 0.0, judged)  # as plain Python
    weights = np.exp(judged[marginal.LOG_WEIGHT])
    for found, exact in ((belief[marginal.RATE], judged[marginal.RATE]), (laws[0] == 0, drawn[0] == 0)):
        assert found.mean() == pytest.approx(np.average(exact, weights=weights), rel=0.07)


def test_first_passage_of_a_wiener_process_is_inverse_gaussian():
    laws, belief = np.zeros((law.HYPOTHESIS_ROWS, N)), np.zeros((marginal.BELIEF_ROWS, N))
    laws[law.WANDER] = 4e-4
    belief[[marginal.LEVEL, marginal.RATE, marginal.LEVEL_VARIANCE, marginal.WEIGHT]] = [
        [0.2],
        [0.01],
        [1e-12],
        [1 / N],
    ]
    lives = np.empty(N)
    marginal.marginal_forecast(
        *remembered(*ramp()), laws, belief, 1e4, seeded(), np.zeros(N, np.int64), lives
    )
    mean, shape = 0.8 / 0.01, 0.8**2 / 4e-4
    exact = stats.invgauss(mean / shape, scale=shape).ppf([0.05, 0.5, 0.95])
    assert np.quantile(lives, [0.05, 0.5, 0.95]) == pytest.approx(exact, rel=0.025)


def gaussian_cloud(mean, sds):
    cloud = np.zeros((sir.CLOUD_ROWS, N))
    cloud[:2] = np.random.default_rng(2).normal(mean, sds, (N, 2)).T
    cloud[sir.WEIGHT] = 1 / N
    return cloud


def test_sir_agrees_with_kalman_on_a_linear_gaussian_model():
    ages, wears = ramp()
    cloud, rng, parents = gaussian_cloud([0, 0.01], [0.03, 0.005]), seeded(), np.zeros(N, np.int64)
    for at in range(1, len(ages)):
        sir.sir_predict(cloud, ages[at] - ages[at - 1], np.nan, 0.005, 0.001, rng)
        sir.sir_update(cloud, np.array([[ages[at]], [wears[at]]]), 1, NOISE, np.nan, rng, parents)
    jitter = np.diag([0.005, 0.001]) ** 2
    mean, covariance, _ = kalman(
        np.array([0, 0.01]), np.diag([0.03, 0.005]) ** 2, ages, wears, 0, lambda _: jitter
    )
    assert (np.abs(cloud[:2] @ cloud[sir.WEIGHT] - mean) < 0.15 * np.diag(covariance) ** 0.5).all()
    np.testing.assert_allclose(np.cov(cloud[:2], aweights=cloud[sir.WEIGHT]), covariance, rtol=0.2)


def test_chi_squared_weights_follow_the_paper():
    ages, zero = np.arange(10.0), 4.0
    wears = zero - 3.8 * 0.992 ** (ages - 9) + np.random.default_rng(0).normal(0, NOISE**0.5, 10)
    cloud = gaussian_cloud([0.2, 0.0305], [0.003, 0.0005])
    indicator, ratio = cloud[0] - zero, np.exp(cloud[1] / (cloud[0] - zero))
    errors = (wears - zero)[:, None] - indicator * ratio ** (ages - 9)[:, None]
    weights = stats.chi2(10).pdf((errors**2).sum(axis=0) / NOISE)
    sir.sir_update(cloud, np.array([ages, wears]), 10, NOISE, zero, seeded(), np.zeros(N, np.int64))
    np.testing.assert_allclose(cloud[sir.WEIGHT], weights / weights.sum(), rtol=1e-6)


def test_scatter_is_the_least_squares_posterior():
    ages, wears = ramp(8)
    cloud = np.zeros((sir.CLOUD_ROWS, N))
    doubt = sir.sir_scatter(*remembered(ages, wears), 8, NOISE, 0.0, np.inf, 0.0, cloud, seeded())
    line, covariance = np.polyfit(ages - ages[-1], wears, 1, cov="unscaled")
    assert cloud[[sir.RATE, sir.LEVEL]].mean(axis=1) == pytest.approx(line, abs=1e-3)
    assert np.cov(cloud[[sir.RATE, sir.LEVEL]]) == pytest.approx(NOISE * covariance, rel=0.1)
    assert doubt**2 == pytest.approx(NOISE * covariance[0, 0])


@kernel("void(M, RNG)")
def regularise_often(cloud, rng):
    for _ in range(20):
        sir.regularise(cloud, 1.0, rng)


def test_regularising_parts_copies_without_inflating_the_variance():
    cloud = np.repeat(gaussian_cloud([0.5, 0.01], [0.1, 0.002])[:, :40], N // 40, axis=1)
    before = cloud[:2].var(axis=1)
    regularise_often(cloud, seeded())
    assert len(np.unique(cloud[0])) == N
    assert cloud[:2].var(axis=1) == pytest.approx(before, rel=0.12)


def test_sir_forecast_matches_the_closed_form():
    cloud, lives = gaussian_cloud([0.4, 0.01], [0.02, 0.001]), np.empty(N)
    sir.sir_forecast(cloud, np.nan, 2000.0, seeded(), np.zeros_like(cloud), np.zeros(N, np.int64), lives)
    shares = [0.05, 0.5, 0.95]
    assert np.quantile(lives, shares) == pytest.approx(
        np.quantile((1 - cloud[0]) / cloud[1], shares), rel=0.015
    )
