"""Fits `states`: a density for each known state, and how far unseen data of that state strays from it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from edge.errors import EdgeError, listing
from edge.features import Features, Observations
from edge.modelfile import Model
from edge.monitors.states import LEARNING, NORMAL, UNKNOWN, StatesSettings
from edge.samples import Bools, Floats, Ints, usable
from edge.settings import MAX_NAME_LENGTH
from edge.training.examples import Example, Trained
from edge.training.mixture import Mixture, cluster, fit_gaussian, fit_mixture, resolution

FEWEST_NORMAL, FEWEST_FAULTY = 10, 3  # feature vectors
MOST_STATES = 32
MOST_FEATURES = 256

_FOLDS = 10
_SHORT_RUN = 30  # a recording of no more vectors than this is held out whole
_MOST_ROWS_TO_CHOOSE_MODES = 20_000
# The rest of a held-out fit's covariance is the full fit's. Otherwise one stretch that is odd in one
# feature would seem so far out that the monitor went deaf in all of them.
_HELD_OUT_SHARE = 0.75
# However steady the training data was, later stretches differ by this share of one window's own scatter.
_LEAST_SCATTER = 0.4
_SPIKE_SD = 8.0
# The next case of a known fault will be milder or worse than the recorded one, and not exactly like it:
# standard deviations as shares of the fault's distance from normal, along it and in each feature.
_SEVERITY_SD, _LIKENESS_SD = 0.15, 0.05
_EXCURSIONS = np.geomspace(0.05, 40, 24)


@dataclass(frozen=True, eq=False)
class _Known:
    """One state's density, and the record from which the monitor sets the level of "unknown"."""

    density: Mixture
    levels: Floats  # at which held-out windows piled up each of _EXCURSIONS against this state
    held_out: tuple[float, float, float]  # windows, windows to a stretch, scatter between stretches


def train_states(settings: StatesSettings, features: Features, examples: list[Example]) -> Trained:
    if features.size > MOST_FEATURES:
        raise EdgeError(f"{features.size} features are too many; `states` takes at most {MOST_FEATURES}")
    labels = _labels(examples)
    running = [Example(e.run, e.label, e.seen[~settings.stopped(e.seen)]) for e in examples]
    healthy = Observations.join([e.seen for e in running if e.label == NORMAL])
    flat = healthy.activity == 0
    # A few flat windows in a waveform are dropouts. Many mean that flat is how this channel can be.
    never_flat = (flat.sum(axis=0) <= 0.05 * len(flat)) & (features.window > 1)

    notes = []
    known: list[_Known] = []
    for label in labels:
        own = [example.seen for example in running if example.label == label]
        runs = [seen.values[_sound(seen, never_flat & (label == NORMAL))] for seen in own]
        _check_enough(label, sum(map(len, runs)), features)
        runs = _without_spikes([run for run in runs if len(run)], features)
        values = np.concatenate(runs)
        if label == NORMAL:
            box = np.maximum(features.feasible_width(values), resolution(features, values))
            constant = np.ptp(values, axis=0).reshape(features.channels, -1).max(axis=1) == 0
            notes += [
                f"channel {settings.channels[c]} never varies; is it connected?"
                for c in np.flatnonzero(constant)
            ]
        variety = _fault_variety(values, known[0].density) if known else 0.0
        known.append(_fit_state(values, _folds(runs), variety, settings.max_modes, features))
        dropped = sum(map(len, own)) - len(values)
        notes.append(
            f"{label}: {len(values)} {_noun(features)} used, {dropped} dropped as incomplete or spikes; "
            f"operating modes: {len(known[-1].density.weights)}"
        )

    steps = np.diff(healthy.times)
    arrays = {
        "weights": np.concatenate([state.density.weights for state in known]),
        "means": np.concatenate([state.density.means for state in known]),
        "factors": np.concatenate([state.density.factors for state in known]),
        "owners": np.concatenate([np.full(len(state.density.weights), s) for s, state in enumerate(known)]),
        "levels": np.array([state.levels for state in known]),
        "excursions": np.tile(_EXCURSIONS, (len(known), 1)),
        "held_out": np.array([state.held_out for state in known]),
        "uniform_level": np.array([-np.log(box).sum()]),
        "step_s": np.array([np.median(steps[steps > 0]) if (steps > 0).any() else 1.0]),
        "never_flat": never_flat.astype(float),
    }
    return Trained(Model(settings.fitted_with(), arrays, labels), notes)


def _labels(examples: list[Example]) -> tuple[str, ...]:
    found = sorted({example.label for example in examples})
    if NORMAL not in found:
        raise EdgeError(f"no row is normal; name the healthy label with --normal (found: {listing(found)})")
    if len(found) > MOST_STATES:
        raise EdgeError(f"{len(found)} labels are too many; at most {MOST_STATES} (found: {listing(found)})")
    for label in found:
        if label in (UNKNOWN, LEARNING):
            raise EdgeError(f"the label {label!r} is reserved; give those rows another name, or remove them")
        if len(label) > MAX_NAME_LENGTH:
            raise EdgeError(f"the label {label[:20]!r}... is longer than {MAX_NAME_LENGTH} characters")
    return (NORMAL, *(label for label in found if label != NORMAL))


def _sound(seen: Observations, never_flat: Bools) -> Bools:
    dropouts = ((seen.activity == 0) & never_flat).any(axis=1)
    return np.asarray(usable(seen.values).all(axis=1) & ~dropouts)


def _noun(features: Features) -> str:
    return "windows" if features.window > 1 else "rows"


def _check_enough(label: str, have: int, features: Features) -> None:
    need = FEWEST_NORMAL if label == NORMAL else FEWEST_FAULTY
    if have < need:
        rows = f" ({need * features.window} rows without gaps)" if features.window > 1 else ""
        raise EdgeError(
            f"too little data for {label!r}: {have} complete {_noun(features)}, "
            f"and at least {need} are needed{rows}"
        )


def _without_spikes(runs: list[Floats], features: Features) -> list[Floats]:
    """Drop vectors far from both their neighbours and the bulk. A few of them would widen a whole density."""
    values = np.concatenate(runs)
    if len(values) < 5 * FEWEST_NORMAL:
        return runs
    misses = [np.abs(run - median_filter(run, size=(5, 1), mode="mirror")) for run in runs]
    usual = np.quantile(np.concatenate(misses), 0.95, axis=0) / 2 + resolution(features, values)
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    spikes = [
        ((miss > _SPIKE_SD * usual) & ((run < low) | (run > high))).any(axis=1)
        for run, miss in zip(runs, misses, strict=True)
    ]
    if sum(spike.sum() for spike in spikes) > 0.1 * len(values):
        return runs
    return [run[~spike] for run, spike in zip(runs, spikes, strict=True)]


def _folds(runs: list[Floats]) -> Ints:
    """Contiguous stretches to hold out. Shuffled windows would hide how much recordings differ."""
    lengths = [len(run) for run in runs]
    if len(runs) >= 3 and max(lengths) <= _SHORT_RUN:
        return np.repeat(np.arange(len(runs)) * min(len(runs), _FOLDS) // len(runs), lengths)
    count = min(max(sum(lengths) // 6, 3), _FOLDS)
    return np.arange(sum(lengths)) * count // sum(lengths)


def _fault_variety(values: Floats, normal: Mixture) -> Floats:
    shift = values.mean(axis=0) - normal.weights @ normal.means
    usual = np.tensordot(normal.weights, normal.covariances, 1)
    return np.asarray(usual + np.outer(shift, shift) * _SEVERITY_SD**2 + np.diag((shift * _LIKENESS_SD) ** 2))


def _held_out(
    values: Floats, modes: Ints, folds: Ints, variety: Floats | float, features: Features
) -> Floats:
    """Each vector's log density under a fit that did not see its stretch."""
    whole = fit_mixture(values, modes, features)
    scores = np.empty(len(values))
    for fold in np.unique(folds):
        out = folds == fold
        means, covariances = whole.means.copy(), whole.covariances.copy()
        for at, mode in enumerate(np.unique(modes)):
            rest = values[~out & (modes == mode)]
            if len(rest) > 1:  # a mode that occurs only in this stretch cannot be judged by the others
                means[at], covariance = fit_gaussian(rest, features)
                covariances[at] += _HELD_OUT_SHARE * (covariance - covariances[at])
        scores[out] = Mixture(whole.weights, means, covariances + variety).log_density(values[out])
    return scores


def _choose_modes(values: Floats, folds: Ints, variety: Floats | float, most: int, features: Features) -> int:
    """The fewest modes after which two more bring no clear gain on held-out stretches."""
    thin = slice(None, None, -(-len(values) // _MOST_ROWS_TO_CHOOSE_MODES))
    values, folds = values[thin], folds[thin]
    fewest = max(20, 3 * values.shape[1])  # vectors to a mode
    best, best_score = 1, -np.inf
    for count in range(1, max(min(most, len(values) // fewest), 1) + 1):
        if count > best + 2:
            break
        modes = cluster(values, count, features)
        score = _held_out(values, modes, folds, variety, features).mean()
        if (
            count == 1 or np.bincount(modes, minlength=count).min() >= fewest / 2
        ) and score > best_score + 0.2:
            best, best_score = count, score
    return best


def _fit_state(values: Floats, folds: Ints, variety: Floats | float, most: int, features: Features) -> _Known:
    modes = cluster(values, _choose_modes(values, folds, variety, most, features), features)
    density = fit_mixture(values, modes, features).widened(extra=variety)
    scores = _held_out(values, modes, folds, variety, features)
    stretches = [np.median(scores[folds == fold]) for fold in np.unique(folds)]
    # Where the floors make the density wider than the data, it must still accept what it describes.
    ideal = density.log_density(density.sample(max(len(values), 1000), np.random.default_rng(0)))
    levels = np.minimum(_levels(scores), _levels(ideal))
    scatter = float(np.hypot(np.std(stretches, ddof=1), _LEAST_SCATTER * ideal.std()))
    return _Known(density, levels, (len(values), len(values) / len(stretches), scatter))


def _levels(scores: Floats) -> Floats:
    """For each of _EXCURSIONS, the highest level at which no stretch falls short by more than that in sum.

    A stretch of n windows with total t allows (excursion + t) / n. One window alone raises no alarm.
    """
    totals = np.concatenate([[0.0], np.cumsum(np.maximum(scores, median_filter(scores, 3, mode="mirror")))])
    lengths = np.unique(np.geomspace(1, len(scores), 60).round().astype(int))
    worst = np.array([(totals[n:] - totals[:-n]).min() for n in lengths])
    return np.asarray(((_EXCURSIONS[:, None] + worst) / lengths).min(axis=1))
