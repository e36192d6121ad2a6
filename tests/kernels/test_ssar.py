import numpy as np
import pytest
from scipy.stats import multivariate_normal

from edge.kernels import ssar, suspects

D, MODES = 3, 2


def model(size):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(MODES, size, size)) + 2 * np.eye(size)
    stationary = roots @ roots.transpose(0, 2, 1) / size
    transition = roots @ (0.8 * np.linalg.qr(rng.normal(size=(MODES, size, size)))[0]) @ np.linalg.inv(roots)
    turned = transition.transpose(0, 2, 1)
    laws = np.stack([stationary, transition, turned, stationary - transition @ stationary @ turned], axis=1)
    return rng.normal(size=(MODES, size)), np.ascontiguousarray(laws), np.array([[0.9, 0.1], [0.2, 0.8]])


def twin(reading, centres, laws, switches, floor, rounds, p, means, covariances, theta):
    seen = np.flatnonzero(~np.isnan(reading))
    priors = []
    for j, (stationary, a, _, q) in enumerate(laws):
        priors.append(
            (p[j] * switches[j, j], a @ (means[j] - centres[j]) + centres[j], a @ covariances[j] @ a.T + q)
        )
        priors.append((p[1 - j] * switches[1 - j, j], centres[j], stationary))
    for round_ in range(rounds + 1):
        weights, xs, ps = [], [], []
        for chance, mean, covariance in priors:
            total = covariance[np.ix_(seen, seen)] + np.diag(theta[seen])
            gain = covariance[:, seen] @ np.linalg.inv(total)
            weights.append(chance * multivariate_normal(mean[seen], total).pdf(reading[seen]))
            xs.append(mean + gain @ (reading[seen] - mean[seen]))
            ps.append(covariance - gain @ covariance[seen])
        weights, xs, ps = np.array(weights) / sum(weights), np.array(xs), np.array(ps)
        updated = theta.copy()
        updated[seen] = np.maximum(weights @ ((reading[seen] - xs[:, seen]) ** 2 + ps[:, seen, seen]), floor)
        if round_ == rounds or np.allclose(updated, theta, rtol=0.01, atol=0):
            break
        theta = updated
    p = weights.reshape(MODES, 2).sum(axis=1)
    shares = weights / p.repeat(2)
    means = (shares[:, None] * xs).reshape(MODES, 2, -1).sum(axis=1)
    apart = xs - means.repeat(2, axis=0)
    spread = shares[:, None, None] * (ps + apart[:, :, None] * apart[:, None])
    return p, means, spread.reshape(MODES, 2, *ps.shape[1:]).sum(axis=1), theta


@pytest.mark.parametrize("size", [D, 2 * D])
def test_the_filter_agrees_with_numpy_through_a_fault_and_a_missing_reading(size):
    centres, laws, switches = model(size)
    readings = np.random.default_rng(1).normal(size=(40, D))
    readings[20:, 1] += 8
    readings[10:13, 2] = np.nan
    belief = np.array([0.6, 0.4]), centres.copy(), laws[:, 0].copy()
    sensors = np.full((ssar.SENSOR_ROWS, D), 0.1)
    expected = (*(part.copy() for part in belief), sensors[ssar.THETA].copy())
    shapes = (2, 2 * MODES), (2 * MODES, 3, D), (2 * MODES + 1, D, D), (2, size, size), (2, size)
    work = [np.zeros(shape) for shape in shapes]
    for reading in readings:
        ssar.ssar_step(
            reading, centres, laws, switches, np.full(D, 0.01), np.zeros(D), 3, *belief, sensors, *work
        )
        expected = twin(reading, centres, laws, switches, 0.01, 3, *expected)
        likely = expected[0] > 1e-4  # the kernel does not keep up a mode that is all but ruled out
        for found, exact in zip(belief, expected, strict=False):
            np.testing.assert_allclose(found[likely], exact[likely], atol=1e-4)
        np.testing.assert_allclose(sensors[ssar.THETA], expected[3], rtol=1e-4)
        np.testing.assert_allclose(sensors[ssar.ESTIMATE], expected[0] @ expected[1][:, :D], atol=1e-5)
    assert sensors[ssar.THETA].argmax() == 1


def test_the_cross_check_gives_each_sensors_conditional_residual_and_distrusts_the_odd_one():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, 2))
    covariance = loadings @ loadings.T + 0.01 * np.eye(7)
    reading = rng.multivariate_normal(np.zeros(7), covariance) * 0.5 + 2 * np.eye(7)[3]
    reading[5] = np.nan
    limits, ledger, trusted = (
        np.zeros((suspects.LIMIT_ROWS, 7)),
        np.zeros((suspects.LEDGER_ROWS, 7)),
        np.empty(7),
    )
    limits[:2] = 5
    mixture = np.zeros((1, 7)), np.linalg.inv(covariance)[None].copy(), np.zeros(1)
    suspects.cross_check(
        reading, *mixture, limits, 3, ledger, np.zeros((1, 7, 7)), np.zeros(1), np.zeros((3, 1, 7)), trusted
    )

    assert np.flatnonzero(np.isnan(trusted)).tolist() == [3, 5]
    for i in (0, 1, 2, 3, 4, 6):
        others = [k for k in (0, 1, 2, 4, 6) if k != i]
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, i])
        assert ledger[suspects.RESIDUAL, i] == pytest.approx(reading[i] - weights @ reading[others])
        assert ledger[suspects.RESIDUAL_VARIANCE, i] == pytest.approx(
            covariance[i, i] - weights @ covariance[others, i]
        )
