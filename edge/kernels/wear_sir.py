"""The adaptive particle filter and prognosis of Ley and Orchard (2016), for uneven steps in age.

A particle is a level of wear, a rate, and a growth that bends the path: d rate = growth * rate * dt.
With growth = rate / (level - zero) this is the paper's geometric law, x1 <- (x2 + alpha) x1 (eq. 19).
"""

import math

from edge.kernels.jit import helper, inlined, kernel
from edge.kernels.random import Rng, epanechnikov_pair, inherit, normal_pair, normalise, systematic, uniform
from edge.kernels.wear_history import AGE, COUNT, LAST_AGE, USED, fit_line, pool_noise
from edge.kernels.wear_prior import grow
from edge.samples import Floats, Ints

# Rows of `cloud`, which has a column for each particle.
LEVEL, RATE, GROWTH, LOG_WEIGHT, WEIGHT = range(5)
CLOUD_ROWS = 5

FORECAST_STEPS = 100


@inlined
def _travel(cloud: Floats, i: int, step: float, zero: float) -> tuple[float, float]:
    """A particle's level and rate `step` later, or earlier. `zero` is NaN unless the law is geometric."""
    growth = cloud[GROWTH, i]
    if not math.isnan(zero):
        size = cloud[LEVEL, i] - zero
        growth = cloud[RATE, i] / size if abs(size) > 1e-3 else 0.0
    factor, mean = grow(growth * step)
    return cloud[LEVEL, i] + cloud[RATE, i] * mean * step, cloud[RATE, i] * factor


@kernel("f8(M, V, i8, f8, f8, f8, f8, M, RNG)")
def sir_scatter(
    history: Floats,
    track: Floats,
    bins: int,
    noise: float,
    prior_rate: float,
    prior_variance: float,
    steepest: float,
    cloud: Floats,
    rng: Rng,
) -> float:
    """Spread the particles about the line through the last `bins` bins. Returns the spread of their rates.

    Growth is uniform up to `steepest` times the rate: that many e-folds over a life at this pace.
    """
    used = int(track[USED])
    start = max(used - bins, 0)
    pool_noise(history, used)
    age, wear, slope, _ = fit_line(history, start, used)
    count = spread = 0.0
    for b in range(start, used):
        count += history[COUNT, b]
        spread += history[COUNT, b] * (history[AGE, b] - age) ** 2
    variance = 1.0 / (spread / noise + 1.0 / prior_variance)
    slope = variance * (slope * spread / noise + prior_rate / prior_variance)
    for i in range(cloud.shape[1]):
        a, b_ = normal_pair(rng)
        cloud[RATE, i] = slope + math.sqrt(variance) * a
        cloud[LEVEL, i] = wear + math.sqrt(noise / count) * b_ + cloud[RATE, i] * (track[LAST_AGE] - age)
        cloud[GROWTH, i] = steepest * uniform(rng) * abs(cloud[RATE, i])
        cloud[LOG_WEIGHT, i] = 0.0
        cloud[WEIGHT, i] = 1.0 / cloud.shape[1]
    return math.sqrt(variance)


@kernel("UniTuple(f8, 2)(M, f8, f8, f8, f8, RNG)")
def sir_predict(
    cloud: Floats, step: float, zero: float, level_sd: float, rate_sd: float, rng: Rng
) -> tuple[float, float]:
    """Eq. 19: move on by `step`, then jitter level and rate. Returns the level's mean and variance."""
    mean = variance = 0.0
    for i in range(cloud.shape[1]):
        level, rate = _travel(cloud, i, step, zero)
        a, b = normal_pair(rng)
        cloud[LEVEL, i] = level + level_sd * a
        cloud[RATE, i] = rate + rate_sd * b
        mean += cloud[WEIGHT, i] * cloud[LEVEL, i]
    for i in range(cloud.shape[1]):
        variance += cloud[WEIGHT, i] * (cloud[LEVEL, i] - mean) ** 2
    return mean, variance


@kernel("f8(M, V, V, f8, f8, RNG, INTS)")
def sir_update(
    cloud: Floats, ages: Floats, wears: Floats, noise: float, zero: float, rng: Rng, parents: Ints
) -> float:
    """Weigh by the latest M readings, oldest first, and resample below N/2 (eq. 9). Returns the mean level.

    One reading gives the Gaussian likelihood (eq. 22). More give the chi-squared density of the squared
    errors along each particle's path traced back (eq. 24-26), with M terms for M degrees of freedom.
    """
    n = cloud.shape[1]
    terms = len(wears)
    for i in range(n):
        squares = (wears[-1] - cloud[LEVEL, i]) ** 2
        for j in range(terms - 1):
            squares += (wears[j] - _travel(cloud, i, ages[j] - ages[-1], zero)[0]) ** 2
        cloud[LOG_WEIGHT, i] -= 0.5 * squares / noise
        if terms > 2:
            cloud[LOG_WEIGHT, i] += 0.5 * (terms - 2) * math.log(squares / noise + 1e-300)
    effective = normalise(cloud[LOG_WEIGHT], 1.0, cloud[WEIGHT])
    mean = 0.0
    for i in range(n):
        mean += cloud[WEIGHT, i] * cloud[LEVEL, i]
    if effective < n / 2:
        systematic(cloud[WEIGHT], rng, parents)
        inherit(cloud[:LOG_WEIGHT], parents, cloud[WEIGHT])
        for i in range(n):
            cloud[LOG_WEIGHT, i] = 0.0
            cloud[WEIGHT, i] = 1.0 / n
    return mean


@helper
def regularise(cloud: Floats, share: float, rng: Rng) -> None:
    """Eq. 15-17: x <- x + h D e, with D D' the covariance of level and rate and e Epanechnikov.

    h^2 is `share` of the optimal bandwidth's. The particles are first drawn toward their mean by as much
    as the jitter will spread them, so that the covariance stays as it was.
    """
    n = cloud.shape[1]
    level = rate = pp = pr = rr = 0.0
    for i in range(n):
        level += cloud[LEVEL, i] / n
        rate += cloud[RATE, i] / n
    for i in range(n):
        pp += (cloud[LEVEL, i] - level) ** 2 / n
        pr += (cloud[LEVEL, i] - level) * (cloud[RATE, i] - rate) / n
        rr += (cloud[RATE, i] - rate) ** 2 / n
    level_sd = math.sqrt(pp)
    shared = pr / level_sd if level_sd > 0.0 else 0.0
    own = math.sqrt(max(rr - shared * shared, 0.0))
    bandwidth = math.sqrt(share) * (192.0 / n) ** (1.0 / 6.0)  # A^6 = 8 (2 + 4) (2 sqrt(pi))^2 / pi
    keep = math.sqrt(1.0 - bandwidth * bandwidth / 6.0)
    for i in range(n):
        a, b = epanechnikov_pair(rng)
        cloud[LEVEL, i] = level + keep * (cloud[LEVEL, i] - level) + bandwidth * level_sd * a
        cloud[RATE, i] = rate + keep * (cloud[RATE, i] - rate) + bandwidth * (shared * a + own * b)


@kernel("void(M, f8, f8, RNG, M, INTS, V)")
def sir_forecast(
    cloud: Floats, zero: float, horizon: float, rng: Rng, ahead: Floats, parents: Ints, lives: Floats
) -> None:
    """Fill `lives` with equally likely remaining lives (eq. 34), regularising at every predicted step.

    Steps grow geometrically from the scale of the soonest failure to the horizon. The optimal bandwidth
    is shared between them: in full at each, it would turn any cloud into a Gaussian. ahead: like `cloud`.
    """
    n = cloud.shape[1]
    systematic(cloud[WEIGHT], rng, parents)
    soonest = horizon
    for i in range(n):
        for row in range(LOG_WEIGHT):
            ahead[row, i] = cloud[row, parents[i]]
        lives[i] = math.inf if ahead[LEVEL, i] < 1.0 else 0.0
        if ahead[LEVEL, i] < 1.0 and ahead[RATE, i] > 0.0:
            soonest = min(soonest, (1.0 - ahead[LEVEL, i]) / ahead[RATE, i])
    first = max(0.05 * soonest, 1e-7 * horizon)
    elapsed = 0.0
    for k in range(FORECAST_STEPS):
        step = first * (horizon / first) ** (k / (FORECAST_STEPS - 1)) - elapsed
        regularise(ahead, 1.0 / FORECAST_STEPS, rng)
        alive = 0
        for i in range(n):
            level, rate = _travel(ahead, i, step, zero)
            if lives[i] == math.inf and level >= 1.0:
                lives[i] = elapsed + step * min(
                    max((1.0 - ahead[LEVEL, i]) / (level - ahead[LEVEL, i]), 0.0), 1.0
                )
            if abs(level) < 3.0:  # a runaway would swamp the covariance that the others are jittered by
                ahead[LEVEL, i], ahead[RATE, i] = level, rate
            alive += lives[i] == math.inf
        elapsed += step
        if alive == 0:
            break
