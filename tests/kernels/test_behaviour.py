import numpy as np
import pytest

from edge.kernels import behaviour as plane
from edge.kernels.linalg import leave
from edge.monitors.behaviour import regression_among
from edge.monitors.expectation import likeness


def test_the_expectation_is_the_gaussian_process():
    rng = np.random.default_rng(0)
    cells, means, point = rng.normal(size=(9, 3)), rng.normal(size=(9, 2)), rng.normal(size=3)
    inverse, alike = np.linalg.inv(likeness(cells, cells) + 0.1 * np.eye(9)), likeness(point[None], cells)[0]
    expected = np.zeros(2)
    variance = plane.expect(point, cells, inverse, inverse @ means, np.zeros(9), expected)
    np.testing.assert_allclose(expected, alike @ inverse @ means)
    assert variance == pytest.approx(likeness(point[None], point[None]).item() - alike @ inverse @ alike)


def followed(rows, regression, gain=0.1):
    table, step = np.zeros((plane.PLANES, 2, rows.shape[1])), np.zeros(plane.STEP_SIZE)
    table[plane.LIMIT :], table[[plane.GROSS_LIMIT, plane.LEAP_LIMIT]] = 1, 5
    step[[plane.GAIN, plane.CONFIRM, plane.ELAPSED_S]] = gain, 2, 1
    return [plane.follow(row, regression, step, table, np.zeros((2, rows.shape[1]))) for row in rows], table


def test_it_follows_a_deviation_as_its_plain_twin_does():
    rows = (np.repeat([0, 2, 0.8, 0, -7, 0], 40) + np.random.default_rng(0).normal(0, 0.5, 240))[:, None]
    lasting, on, gross, twin = 0, False, 0, []
    for (value,) in rows:
        lasting += 0.1 * (np.clip(value, -plane.CLIP, plane.CLIP) - lasting)
        on, gross = abs(lasting) > (plane.RELEASE if on else 1), (gross + 1) * (abs(value) > 5)
        twin.append(plane.LASTS * on + plane.GROSS * (gross >= 2))
    assert followed(rows, np.zeros((1, 1)))[0] == twin and set(twin) == {0, 1, 2, 3}


def test_one_feature_that_is_off_does_not_frame_its_neighbours():
    regression = regression_among(0.95 + 0.05 * np.eye(4), np.ones(4, dtype=bool))
    deviations = followed(np.array([[1.0, 4.5, 1, 1]]), regression)[1][plane.DEVIATION, plane.AMONG]
    assert deviations == pytest.approx([0, 3.5, 0, 0], abs=0.1)


def test_what_the_components_leave():
    rng = np.random.default_rng(0)
    values, centre, weights = rng.normal(size=(4, 6)), rng.normal(size=6), rng.uniform(1, 2, 6)
    axes, left = np.linalg.qr(rng.normal(size=(6, 2)))[0].T.copy(), np.zeros((4, 1))
    values[3, 0] = np.nan
    leave(values, centre, weights, axes, np.zeros(6), left)
    scaled = (values - centre) * weights
    np.testing.assert_allclose(left[:, 0], ((scaled - scaled @ axes.T @ axes) ** 2).sum(axis=1))
