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
    expected, doubts = np.zeros((2, 2)), np.zeros((2, 2))
    known = cells, inverse, inverse @ means
    plane.expect(np.array([point, point]), *known, np.full(2, 9.0), np.ones(2), np.zeros(9), expected, doubts)
    np.testing.assert_allclose(expected[1], alike @ inverse @ means)
    assert doubts[:, 1].tolist() == [1, 0]  # only the first has leapt
    assert doubts[0, 0] == pytest.approx(likeness(point[None], point[None]).item() - alike @ inverse @ alike)


def followed(rows, regression, gain=0.1):
    """What is found at each row, a second apart, and the table."""
    d = rows.shape[1]
    table, now = np.zeros((plane.PLANES, 2, d)), np.zeros(plane.NOW_SIZE)
    table[plane.LIMIT :], table[[plane.GROSS_LIMIT, plane.LEAP_LIMIT]] = 1, 5
    table[plane.LEAP_LIMIT], now[plane.SETTLED_S] = 1e9, 1e9
    known = np.zeros((1, d)), np.eye(d), regression, np.array([1 / gain, 1, 2, np.inf])
    work, found = (now, np.zeros(plane.STEP_SIZE), table, np.zeros((plane.VECTOR_ROWS, d))), []
    while (done := len(found)) < len(rows):
        before, times_s = int(now[plane.FOUND]), np.arange(done + 1.0, len(rows) + 1)
        used = plane.follow(
            rows[done:], np.zeros((len(rows), 2)), times_s, 0.0, 1, *known, *work, np.zeros(0)
        )
        found += [before] * (used - 1) + [int(now[plane.FOUND])]
    return found, table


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
