"""What a machine should read in its conditions, and whether it has strayed by enough, for long enough."""

import math

from edge.kernels.jit import helper, kernel
from edge.samples import Floats

REACH = 2.0  # of the Gaussian process's smooth part, in scaled conditions

# Each feature has two deviations: from what the conditions say, and from what the other features add to that.
OWN, AMONG = range(2)

# Planes of `table`, which is (planes, 2, features).
DEVIATION = 0  # at the latest row, less OFFSET
LIMIT_NOW = 1
MEAN = 2  # running, over the smoothing time
SLOW_MEAN = 3
LASTING = 4  # running mean of the deviation as a share of its limit, clipped
IS_LASTING = 5
GROSS_ROWS = 6  # in a row
DRIFTING_S = 7
OFFSET = 8  # what long stops have added
_OFFSET_BEFORE, _LEVEL_BEFORE, _LEVEL_SINCE = 9, 10, 11  # the last of them
_LEAP, _LEAPT_FROM = 12, 13  # the step by which a gross deviation began; 0 if there was none
_LAST = 14
# The planes from here on are constants.
LIMIT = 15
GROSS_LIMIT = 16
LEAP_LIMIT = 17
SPREAD = 18
NOISE = 19  # standard deviation of one row's deviation
UNEXPLAINED = 20  # the same as the regression has it, by which a lone culprit always stands out most
PLANES = 21

# Entries of `step`.
ELAPSED_S = 0
GAIN = 1
WIDENING = 2  # a variance, in spreads squared, for conditions that are new
SETTLING = 3  # after a long stop, the gain of the level since: 1 at the first row. 0 at other times
FOLLOWS = 4  # whether this row comes straight after the last
CONFIRM = 5  # rows; 0 if one gross row is itself lasting
STEP_SIZE = 6

LASTS, GROSS = 1, 2  # bits of what is found

# Entries of `now`, which is stored.
LAST_S = 0  # the time of the last row
STEP_S = 1  # for how long that counted
KNOWN_S = 2  # all that has been learnt from
WAITING = 3  # rows that are queued to be learnt from
UNQUEUED_S = 4  # healthy time since the last of them
SETTLED_S, SETTLED_ROWS = 5, 6  # since the last long stop
VARIANCE = 7  # of the expectation, at the last row
FOUND = 8
UTC_S = 9
NOW_SIZE = 10

# Entries of `pace`, which are constants.
SMOOTHING_S, TRAINED_STEP_S, CONFIRM_ROWS = range(3)
QUEUE_EVERY_S = 3  # infinite if it learns nothing

# Rows of `vectors`, which has a column for each feature.
CENTRE = 0  # of healthy rows
ACCEPTED = 1  # the offset in use, of those that a person has called normal
_RESIDUAL, _WORK = 2, 3
VECTOR_ROWS = 5

ROWS_TO_SMOOTH = 6  # at least
LONG_S = 20 * 3600.0  # a baseline this long has seen a day go by, and a row this long lasts by itself
_NEW_SPREADS = 2.5  # how far off an expectation may be, for each standard deviation of its own doubt
_MOVING_SPREADS = 0.5  # a leap is no sign of a fault if the conditions leap too, since a machine lags them
_LATE_STEPS = 1.5
_USUAL_CONFIRM = 2
_LONG_STOP_S = 86_400.0
_SETTLES_FOR = 6.0  # smoothing times

SLOW_SHARE = 1 / 30  # of GAIN, for SLOW_MEAN
CLIP = 1.3  # limits. So a deviation lasts only if it is there for three quarters of the time
RELEASE = 0.6
LEASH = 1.0  # limits, by which all stops together may move a level
_UNFORGIVEN = 0.3  # limits
_LEAP_FADED = 0.25  # of its size
_ONSET = 0.3  # of its limit, from which a deviation counts as a drift
_MOST_SPREADS = 5.0  # to which one feature can explain another


@helper
def expect_row(
    point: Floats, cells: Floats, inverse: Floats, weights: Floats, likeness: Floats, expected: Floats
) -> float:
    """A Gaussian process with the kernel k(a, b) = 1 + a'b + exp(-|a - b|^2 / (2 REACH^2)).

    point: (p,). cells: (m, p). inverse: (m, m), of their kernel with its noise. weights: (m, d), that times
    their means. Fills `expected` (d,) and `likeness` (m,), and returns the predictive variance.
    """
    variance = 2.0
    for k in range(len(point)):
        variance += point[k] * point[k]
    for j in range(len(expected)):
        expected[j] = 0.0
    for i in range(len(cells)):
        product = apart = 0.0
        for k in range(len(point)):
            product += point[k] * cells[i, k]
            apart += (point[k] - cells[i, k]) ** 2
        likeness[i] = 1.0 + product + math.exp(-0.5 * apart / REACH**2)
        for j in range(len(expected)):
            expected[j] += likeness[i] * weights[i, j]
    for i in range(len(cells)):
        total = 0.0
        for other in range(len(cells)):
            total += inverse[i, other] * likeness[other]
        variance -= likeness[i] * total
    return max(variance, 0.0)


@kernel("void(M, M, M, M, V, V, V, M, M)")
def expect(
    points: Floats,
    cells: Floats,
    inverse: Floats,
    weights: Floats,
    before: Floats,
    spread: Floats,
    likeness: Floats,
    expected: Floats,
    doubts: Floats,
) -> None:
    """`expect_row` for each of (n, p) points. `before` (d,) is what was expected of the row before them.

    Fills `expected` (n, d), and `doubts` (n, 2) with each row's variance and whether its expectation has leapt.
    """
    for row in range(len(points)):
        doubts[row, 0] = expect_row(points[row], cells, inverse, weights, likeness, expected[row])
        doubts[row, 1] = 0.0
        for j in range(len(before)):
            last = expected[row - 1, j] if row else before[j]
            if abs(expected[row, j] - last) > _MOVING_SPREADS * spread[j]:
                doubts[row, 1] = 1.0


@helper
def _clip(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@helper
def _among(residual: Floats, regression: Floats, table: Floats, work: Floats) -> None:
    """Each feature less what the others say. The likeliest culprit is stood in for, or it would frame the rest."""
    d = len(residual)
    witness, done, deviation = work[0], work[1], table[DEVIATION, AMONG]
    for j in range(d):
        done[j] = math.isnan(residual[j])
        witness[j] = 0.0 if done[j] else _clip(residual[j], _MOST_SPREADS * table[SPREAD, AMONG, j])
    for j in range(d):
        explained = 0.0
        for k in range(d):
            explained += regression[j, k] * witness[k]
        deviation[j] = residual[j] - explained - table[OFFSET, AMONG, j]
    for _ in range(max(d // 2, 1)):
        worst, most, discord = 0, -1.0, False
        for j in range(d):
            if not done[j]:
                discord |= abs(deviation[j]) > table[LIMIT_NOW, AMONG, j]
                if abs(deviation[j]) / table[UNEXPLAINED, AMONG, j] > most:
                    worst, most = j, abs(deviation[j]) / table[UNEXPLAINED, AMONG, j]
        if not discord:
            return
        done[worst] = True
        change = witness[worst] - (residual[worst] - deviation[worst])
        for j in range(d):
            deviation[j] += 0.0 if done[j] else regression[j, worst] * change


@helper
def _track(own: Floats, step: Floats) -> None:
    """`own` is one deviation's column of the table."""
    deviation, limit, gain = own[DEVIATION], own[LIMIT_NOW], step[GAIN]
    if step[SETTLING] == 1.0:
        own[_OFFSET_BEFORE], own[_LEVEL_BEFORE], own[_LEVEL_SINCE] = own[OFFSET], own[MEAN], own[MEAN]
    if step[SETTLING] > 0.0 and abs(deviation) < (LEASH + 1.0) * limit:
        # Only as much is forgiven as keeps the level where it was, or well within its limit.
        unforgiven = deviation + own[OFFSET] - own[_OFFSET_BEFORE]
        own[_LEVEL_SINCE] += step[SETTLING] * (unforgiven - own[_LEVEL_SINCE])
        allowed = max(abs(own[_LEVEL_BEFORE]), _UNFORGIVEN * limit)
        excess = own[_LEVEL_SINCE] - _clip(own[_LEVEL_SINCE], allowed)
        moved = _clip(own[_OFFSET_BEFORE] + excess, LEASH * own[LIMIT])
        deviation -= moved - own[OFFSET]
        own[DEVIATION], own[OFFSET] = deviation, moved
    # A row in new conditions says less of the level, and is no evidence of a repair.
    sure_gain = gain * (own[LIMIT] / limit) ** 2
    own[LASTING] += (sure_gain if own[IS_LASTING] else gain) * (_clip(deviation / limit, CLIP) - own[LASTING])
    own[SLOW_MEAN] += SLOW_SHARE * sure_gain * (_clip(deviation, 2.0 * limit) - own[SLOW_MEAN])
    drifting = abs(own[LASTING]) > _ONSET
    own[DRIFTING_S] = own[DRIFTING_S] + step[ELAPSED_S] if drifting else 0.0

    doubt = 2.0 * step[WIDENING] * own[SPREAD] ** 2
    leap = deviation - own[_LAST]
    if own[_LEAP] != 0.0:
        leapt_back, faded = (
            leap / own[_LEAP] < -0.5,
            (deviation - own[_LEAPT_FROM]) / own[_LEAP] < _LEAP_FADED,
        )
        own[_LEAP] = 0.0 if leapt_back or faded else own[_LEAP]
    elif step[FOLLOWS] and leap * leap > own[LEAP_LIMIT] ** 2 + doubt and deviation / leap > _LEAP_FADED:
        own[_LEAP], own[_LEAPT_FROM] = leap, own[_LAST]
    own[_LAST] = deviation
    gross = own[_LEAP] != 0.0 or deviation * deviation > own[GROSS_LIMIT] ** 2 + doubt
    own[GROSS_ROWS] = own[GROSS_ROWS] + 1.0 if gross else 0.0
    # A spike must leave no trace, and nor must a gross fault once it has ended.
    is_spike = gross and own[GROSS_ROWS] < step[CONFIRM]
    own[MEAN] += sure_gain * ((_clip(deviation, 2.0 * limit) if is_spike else deviation) - own[MEAN])
    if not gross:
        own[MEAN] = _clip(own[MEAN], max(abs(deviation), 2.0 * limit, own[GROSS_LIMIT]))
    if gross and step[CONFIRM] == 0.0:
        own[LASTING] = math.copysign(CLIP, deviation)
    own[IS_LASTING] = abs(own[LASTING]) > (RELEASE if own[IS_LASTING] else 1.0)


@helper
def follow_row(residual: Floats, regression: Floats, step: Floats, table: Floats, work: Floats) -> int:
    """Take in one row's residuals, with NaN for those missing. Returns LASTS, GROSS, both or 0.

    regression: (d, d), of each residual on the others that are present. work: (2, d).
    A deviation whose LIMIT is infinite is not followed.
    """
    d, found = len(residual), 0
    for kind in range(2):
        for j in range(d):
            widening = step[WIDENING] * table[SPREAD, kind, j] ** 2
            table[LIMIT_NOW, kind, j] = math.sqrt(table[LIMIT, kind, j] ** 2 + widening)
    for j in range(d):
        table[DEVIATION, OWN, j] = residual[j] - table[OFFSET, OWN, j]
    _among(residual, regression, table, work)
    for kind in range(2):
        for j in range(d):
            if not math.isnan(residual[j]) and table[LIMIT, kind, j] < math.inf:
                _track(table[:, kind, j], step)
                found |= LASTS * (table[IS_LASTING, kind, j] > 0.0)
                found |= GROSS * (table[GROSS_ROWS, kind, j] >= max(step[CONFIRM], 1.0))
    return found


@helper
def _advance(
    time_s: float, epoch_s: float, is_moving: bool, pace: Floats, now: Floats, step: Floats
) -> float:
    """Fill in the step's times. Returns for how long this row counts."""
    elapsed_s = time_s - now[LAST_S]
    if math.isfinite(time_s):
        away_s = elapsed_s
        if not math.isfinite(
            elapsed_s
        ):  # after a restart only UTC can tell how long the machine has gone unseen
            away_s = time_s + epoch_s - now[UTC_S] if now[UTC_S] else 0.0
        now[LAST_S], now[UTC_S] = time_s, time_s + epoch_s
        if (
            away_s > max(_LONG_STOP_S, ROWS_TO_SMOOTH * max(pace[TRAINED_STEP_S], now[STEP_S]))
            and not now[FOUND]
        ):
            now[SETTLED_S] = now[SETTLED_ROWS] = 0.0
    longest_s = pace[SMOOTHING_S] / ROWS_TO_SMOOTH
    step_s = min(elapsed_s, longest_s) if elapsed_s >= 0 else now[STEP_S]
    step[FOLLOWS] = 0 <= elapsed_s <= max(longest_s, _LATE_STEPS * pace[TRAINED_STEP_S]) and not is_moving
    step[ELAPSED_S] = elapsed_s if elapsed_s >= 0 else step_s
    step[GAIN] = step_s / pace[SMOOTHING_S]
    now[STEP_S] = step_s if step_s else now[STEP_S]
    now[SETTLED_S] += step_s
    now[SETTLED_ROWS] += 1.0
    settling = now[SETTLED_S] < _SETTLES_FOR * pace[SMOOTHING_S]
    step[SETTLING] = max(1.0 / now[SETTLED_ROWS], step[GAIN]) if settling else 0.0
    is_long = min(step_s, pace[TRAINED_STEP_S]) >= LONG_S and pace[CONFIRM_ROWS] <= _USUAL_CONFIRM
    step[CONFIRM] = 0.0 if is_long else pace[CONFIRM_ROWS]
    return step_s


@helper
def _take_off_nearest(residual: Floats, accepted: Floats, precision: Floats, chosen: Floats) -> None:
    """Of the `accepted` offsets (k, d), over the features that are present."""
    nearest, least = 0, math.inf
    for k in range(len(accepted) if len(accepted) > 1 else 0):
        distance = 0.0
        for i in range(len(residual)):
            for j in range(len(residual)):
                part = (residual[i] - accepted[k, i]) * precision[i, j] * (residual[j] - accepted[k, j])
                distance += 0.0 if math.isnan(part) else part
        if distance < least:
            nearest, least = k, distance
    for j in range(len(residual)):
        chosen[j] = accepted[nearest, j]
        residual[j] -= chosen[j]


@kernel("i8(M, M, V, f8, i8, M, M, M, V, V, V, A3, M, V)")
def follow(
    steadied: Floats,
    doubts: Floats,
    times_s: Floats,
    epoch_s: float,
    healthy: int,
    accepted: Floats,
    precision: Floats,
    regression: Floats,
    pace: Floats,
    now: Floats,
    step: Floats,
    table: Floats,
    vectors: Floats,
    distances: Floats,
) -> int:
    """`follow_row` over (n, d) rows that all lack the same features, with their `doubts` as `expect` gives them.

    It stops after a row at which now[FOUND] changes, or which is due to be queued. Returns the rows used.
    Unless `healthy`, the filter has a fault to name. distances: (n or 0,), filled with each row's largest
    smoothed deviation, in limits.
    """
    residual, before = vectors[_RESIDUAL], now[FOUND]
    for row in range(len(steadied)):
        for j in range(len(residual)):
            residual[j] = steadied[row, j] - vectors[CENTRE, j]
        _take_off_nearest(residual, accepted, precision, vectors[ACCEPTED])
        step_s = _advance(times_s[row], epoch_s, doubts[row, 1] > 0.0, pace, now, step)
        step[WIDENING] = _NEW_SPREADS**2 * doubts[row, 0]
        now[FOUND] = follow_row(residual, regression, step, table, vectors[_WORK:])
        if len(distances):
            farthest = 0.0
            for kind in range(2):
                for j in range(len(residual)):
                    farthest = max(farthest, abs(table[MEAN, kind, j] / table[LIMIT_NOW, kind, j]))
            distances[row] = farthest
        if now[FOUND] or not healthy:
            now[WAITING] = 0.0  # what led up to it may have been the start of it
        elif pace[QUEUE_EVERY_S] < math.inf:
            now[UNQUEUED_S] += step_s
            if now[UNQUEUED_S] >= pace[QUEUE_EVERY_S]:
                return row + 1
        if now[FOUND] != before:
            return row + 1
    return len(steadied)
