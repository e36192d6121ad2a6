"""The hidden Markov model with an unknown-fault state (Smyth and Mellstrom, 1993).

States are the known ones, normal first, and then the unknown one.
"""

import math

from edge.kernels.fastmath import exp
from edge.kernels.jit import helper, inlined, kernel
from edge.kernels.linalg import cholesky, largest_at, solve_lower
from edge.samples import LARGEST_READING, Floats, Ints

# Rows of `chain`, which has a column for each state.
PROBABILITY = 0
ENTER_RATE = 1  # a second, from normal
LEAVE_RATE = 2  # a second, to any other state
LEVEL = 3  # a known state's log density at which "unknown" is as likely
_EVIDENCE = 4
NORMAL_DENSITY = _EVIDENCE  # in its first column: the log density of the last row
_PRIOR = 5
CHAIN_ROWS = 6

# Rows of `drift`, which has a column for each feature. The densities are of a feature less its baseline.
BASELINE = 0
RESIDUAL = 1  # of the last row, from the nearest normal mode
SHIFT = 2  # running mean of normal rows' residuals from their operating point
_RECENT = 3  # a quicker mean, which tells when a shift has ended
# The rows from here on are constants.
GAIN = 4  # the share of a normal row's residual that the baseline takes up
SPEED = 5  # the most that it moves at a row that is not normal
LEASH = 6  # the furthest that it ever goes from 0
SHIFT_LIMIT = 7  # beyond which the machine is not normal; 0 for none
DRIFT_ROWS = 8

SMOOTHING = 0.05  # the weight of each row in SHIFT
_SHIFT_EVIDENCE = 8.0  # for normal, at a row with no shift at all

# Of the ways out of a fault, this share leads straight to another fault.
ONWARD_SHARE = 0.01
# However fast the rows come, a step counts as at least this long, so that repeated times do no harm.
SHORTEST_STEP_S = 1e-4


@helper
def _marginal_distance(deviation: Floats, factor: Floats, scratch: Floats) -> float:
    """Squared Mahalanobis distance over the features that are present. A missing one counts as typical."""
    missing = 0.0
    for i in range(len(deviation)):
        for j in range(i + 1):
            scratch[i, j] = 1.0 if i == j else 0.0
            if not (math.isnan(deviation[i]) or math.isnan(deviation[j])):
                scratch[i, j] = 0.0
                for k in range(j + 1):
                    scratch[i, j] += factor[i, k] * factor[j, k]
    for i in range(len(deviation)):
        if math.isnan(deviation[i]):
            deviation[i] = 0.0
            missing += 1.0
    cholesky(scratch)
    return solve_lower(scratch, deviation) + missing


@inlined
def _span(rate: float, step_s: float) -> float:
    """(1 - exp(-rate * step)) / rate."""
    x = rate * step_s
    return step_s * (1.0 - x * (0.5 - x * (1 / 6 - x / 24))) if x < 0.003 else -math.expm1(-x) / rate


@inlined
def _predict(chain: Floats, step_s: float) -> None:
    """Carry the probabilities over `step_s` seconds into the _PRIOR row.

    Between normal and the faults this is the exact two-state solution, which for a short step is the
    paper's a11 = 1 - step / MTBF, and for a long gap the share of time spent in each state.
    """
    states = chain.shape[1]
    entering = 0.0
    for s in range(1, states):
        entering += chain[ENTER_RATE, s]
    onward = ONWARD_SHARE / (states - 2) if states > 2 else 0.0
    moved, staying = 0.0, 1.0
    for s in range(1, states):
        span_s = _span(entering + chain[LEAVE_RATE, s], step_s)
        staying -= chain[ENTER_RATE, s] * span_s
        leaving = chain[PROBABILITY, s] * chain[LEAVE_RATE, s] * span_s
        arriving = chain[PROBABILITY, 0] * chain[ENTER_RATE, s] * span_s
        chain[_PRIOR, s] = chain[PROBABILITY, s] - leaving * (1.0 + onward) + arriving
        moved += leaving
    chain[_PRIOR, 0] = moved * (1.0 - onward * (states - 2))
    for s in range(1, states):
        chain[_PRIOR, s] += moved * onward
    chain[_PRIOR, 0] += chain[PROBABILITY, 0] * max(staying, 0.0)


@inlined
def _follow(row: Floats, mean: Floats, anchor: Floats, fits: bool, normal: bool, drift: Floats) -> float:
    """Move the baselines and the shifts on. Returns the worst shift, squared, as a share of its limit."""
    worst = 0.0
    for i in range(len(row)):
        steadied = row[i] - drift[BASELINE, i] * anchor[1, i]
        present = abs(row[i]) < LARGEST_READING
        drift[RESIDUAL, i] = steadied - mean[i] if present else 0.0
        if drift[SHIFT_LIMIT, i] > 0.0:
            residual = steadied - anchor[0, i] if present else 0.0
            if fits:  # a gross fault is seen at once, and must leave no trace when it ends
                drift[SHIFT, i] += SMOOTHING * (residual - drift[SHIFT, i])
                drift[_RECENT, i] += 4.0 * SMOOTHING * (residual - drift[_RECENT, i])
            shift = drift[SHIFT, i]
            # An alarm holds at a smaller shift than raised it, so that it does not chatter.
            lasting = min(shift * shift * (1.0 if normal else 2.0), 2.0 * shift * drift[_RECENT, i])
            worst = max(worst, lasting / drift[SHIFT_LIMIT, i] ** 2)
            move = drift[GAIN, i] * residual
            move = (
                move
                if fits and (normal or abs(shift) < 0.5 * drift[SHIFT_LIMIT, i])
                else min(max(move, -drift[SPEED, i]), drift[SPEED, i])
            )
            drift[BASELINE, i] = min(max(drift[BASELINE, i] + move, -drift[LEASH, i]), drift[LEASH, i])
    return worst


@kernel("UniTuple(i8, 2)(M, V, M, A3, V, INTS, M, A3, M, V, i8, M, M)")
def hmm_filter(
    features: Floats,
    times_s: Floats,
    means: Floats,
    factors: Floats,
    peaks: Floats,
    owners: Ints,
    chain: Floats,
    anchors: Floats,
    drift: Floats,
    clock_s: Floats,
    confirm: int,
    scratch: Floats,
    trail: Floats,
) -> tuple[int, int]:
    """The forward recursion p_i <- likelihood_i * sum_j a_ij p_j, until the likeliest state changes.

    Each known state's density is a Gaussian mixture: component c belongs to state owners[c], and has
    means[c], the Cholesky factor factors[c] and the log density peaks[c] at its mean. The known states
    compete on density, and "unknown" wins only where every one of them is below its LEVEL. With
    `confirm` above 1, one row's evidence is capped so that so many rows are needed to leave normal.
    A step is then capped too, or between slow rows the chain would forget faster than evidence builds.

    anchors: (2, components, d), the mean of each one's operating point, and its share of the baselines.
    features: (rows, d). clock_s: (1,), the last row's time, or NaN. scratch: (d + 1, d).
    trail: (rows or 0, states + 1), filled with each row's probabilities and its density under normal.
    Returns the number of rows used, and how many features the last of them had.
    """
    d = features.shape[1]
    unknown = chain.shape[1] - 1
    deviation = scratch[d]
    before = largest_at(chain[PROBABILITY])
    present = 0
    step_s = math.nan
    cap = math.inf
    longest_s = 1.0 / (chain[LEAVE_RATE, unknown] * (confirm - 1) ** 2) if confirm > 1 else math.inf
    for row in range(features.shape[0]):
        present = 0
        for i in range(d):
            present += abs(features[row, i]) < LARGEST_READING
        if present == 0:
            continue

        for s in range(unknown):
            chain[_EVIDENCE, s] = -math.inf
        nearest, nearest_part = 0, -math.inf
        for c in range(len(owners)):
            for i in range(d):
                value = features[row, i]
                deviation[i] = (
                    value - drift[BASELINE, i] * anchors[1, c, i] - means[c, i]
                    if abs(value) < LARGEST_READING
                    else math.nan
                )
            if present == d:
                distance = solve_lower(factors[c], deviation)
            else:
                distance = _marginal_distance(deviation, factors[c], scratch[:d])
            part = peaks[c] - 0.5 * (distance if distance < 1e300 else 1e300)
            if owners[c] == 0 and part > nearest_part:
                nearest, nearest_part = c, part
            so_far = chain[_EVIDENCE, owners[c]]
            if so_far > -math.inf:
                part = max(part, so_far) + math.log1p(math.exp(-abs(part - so_far)))
            chain[_EVIDENCE, owners[c]] = part
        fits = chain[_EVIDENCE, 0] - chain[LEVEL, 0]
        shifted = _follow(features[row], means[nearest], anchors[:, nearest], fits > 0.0, before == 0, drift)
        densest, margin = (
            chain[_EVIDENCE, 0],
            min(fits, _SHIFT_EVIDENCE * (1.0 - shifted) if shifted else fits),
        )
        for s in range(1, unknown):
            densest = max(densest, chain[_EVIDENCE, s])
            margin = max(margin, chain[_EVIDENCE, s] - chain[LEVEL, s])

        elapsed_s = times_s[row] - clock_s[0]
        if not math.isnan(times_s[row]):
            clock_s[0] = times_s[row]
        elapsed_s = elapsed_s if elapsed_s > SHORTEST_STEP_S else SHORTEST_STEP_S
        elapsed_s = min(elapsed_s, longest_s)
        _predict(chain, elapsed_s)
        if confirm > 1 and elapsed_s != step_s:
            step_s = elapsed_s
            mixing = chain[ENTER_RATE, unknown] + chain[LEAVE_RATE, unknown]
            chance = chain[ENTER_RATE, unknown] * _span(mixing, step_s)
            cap = max(-math.log(chance), 3.0) / (confirm - 0.5)

        total = 0.0
        for s in range(unknown + 1):
            evidence = (chain[_EVIDENCE, s] - densest if s < unknown else -margin) + min(margin, 0.0)
            chain[PROBABILITY, s] = max(chain[_PRIOR, s], 1e-300) * exp(max(evidence, -cap))
            total += chain[PROBABILITY, s]
        for s in range(unknown + 1):
            chain[PROBABILITY, s] /= total
        if len(trail):
            for s in range(unknown + 1):
                trail[row, s] = chain[PROBABILITY, s]
            trail[row, unknown + 1] = chain[NORMAL_DENSITY, 0]
        if largest_at(chain[PROBABILITY]) != before:
            return row + 1, present
    return features.shape[0], present
