"""Fits a machine's normal behaviour: what its conditions explain, and how far healthy data strays from that."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import vq
from scipy.signal import lfilter

from edge.errors import EdgeError
from edge.features import Features
from edge.kernels.behaviour import ROWS_TO_SMOOTH
from edge.monitors.baseline import FEWEST_TO_ADAPT, BaselineSettings
from edge.monitors.behaviour import DAY_S, regression_among
from edge.monitors.expectation import CELLS, Expectation
from edge.samples import Bools, Floats, usable
from edge.training.examples import Example, at_most, complete, noun, slices
from edge.training.mixture import resolution, spikes

_MOST_ROWS, _MOST_ROWS_TO_CLUSTER = 50_000, 5000
_FOLDS = 5
_SMOOTHING_SHARE, _LONGEST_SMOOTHING_S = 1 / 60, DAY_S  # of the baseline, which must show many such spans
_FIRST_CELLS = 3 * CELLS // 4  # the rest are for conditions still to come
_CLUSTERING_ROUNDS = 3
# A condition counts by how many spreads it moves a feature. One that seems idle may not be, at other values.
_LEAST_WEIGHT, _RIDGE = 0.2, 0.05
_LEAST_SPREAD = 0.01  # of a condition, as a share of its size


@dataclass(frozen=True, eq=False)
class Fitted:
    arrays: dict[str, Floats]
    examples: list[Example]  # less what the conditions explain
    notes: list[str]


def fit_behaviour(settings: BaselineSettings, features: Features, examples: list[Example]) -> Fitted:
    examples = [_with_held_conditions(settings, example) for example in examples]
    masks = [e.healthy(settings) & complete(e.seen.values) & _has_conditions(e) for e in examples]
    count = sum(int(mask.sum()) for mask in masks)
    if count < (need := settings.fewest_vectors if settings.conditions else FEWEST_TO_ADAPT):
        if not settings.conditions and settings.min_deviation is None:
            return Fitted({}, examples, [])
        raise EdgeError(
            f"too little data: {count} healthy and complete {noun(features)}, and {need} are needed"
        )
    span_s, step_s = _timing(examples, masks)
    smoothing_s = max(min(_SMOOTHING_SHARE * span_s, _LONGEST_SMOOTHING_S), ROWS_TO_SMOOTH * step_s)
    values, conditions, earlier = _sample(examples, masks, features)
    finest = np.hypot(resolution(features, values), features.common_swing(values))
    mean = values.mean(axis=0)
    values, earlier, arrays, notes = values - mean, earlier - mean, {}, []

    folds = np.arange(len(values)) * _FOLDS // len(values)
    residuals, among = values.copy(), np.empty_like(values)
    if settings.conditions:
        scaling = _scaling(conditions, values, finest)
        if own := len(
            settings.features.conditions
        ):  # physics says how far these reach, however steady they were
            scaling[1, -own:] = 1 / features.condition_spread
        for fold in range(_FOLDS):
            others = Expectation(scaling, _cells(scaling, conditions[folds != fold], values[folds != fold]))
            residuals[folds == fold] -= others.over(others.scaled(conditions[folds == fold]))
        arrays = {"condition_scaling": scaling, "condition_cells": _cells(scaling, conditions, values)}
        examples = [_explained(Expectation(*arrays.values()), example) for example in examples]
        notes.append(_explained_note(settings, features, values, residuals))
    everything = np.ones(features.size, dtype=bool)
    for fold in range(_FOLDS):
        rest = residuals[folds != fold]
        centre = np.zeros(features.size) if settings.conditions else rest.mean(axis=0)
        regression = regression_among(_second_moments(rest - centre) + np.diag(finest**2), everything)
        own = residuals[folds == fold] - centre
        among[folds == fold] = own - own @ regression.T

    deviations = np.stack([residuals, among], axis=1)
    gain = min(span_s / len(values) / smoothing_s, 1 / ROWS_TO_SMOOTH)
    smoothed = lfilter([gain], [1, gain - 1], deviations, axis=0)
    if settings.conditions or len(values) == count:
        leaps = np.diff(deviations, axis=0)
    else:  # the sample's rows are not neighbours
        steps = values - earlier
        leaps = np.stack([steps, steps - steps @ regression.T], axis=1)
    arrays |= {
        "behaviour_levels": np.array([mean, finest]),
        "behaviour_times": np.array([span_s, step_s, smoothing_s]),
        "behaviour_covariances": np.array([_second_moments(values), _second_moments(residuals)]),
        "behaviour_noise": np.array([np.nanmean(part**2, axis=0) for part in (deviations, smoothed, leaps)]),
        "behaviour_accepted": np.zeros((1, features.size)),
    }
    return Fitted(arrays, examples, notes)


def _second_moments(rows: Floats) -> Floats:
    return rows.T @ rows / len(rows)


def _has_conditions(example: Example) -> Bools | bool:
    return True if example.seen.side is None else complete(example.seen.side)


def _with_held_conditions(settings: BaselineSettings, example: Example) -> Example:
    """A condition keeps its last value until the next, as it does live."""
    if (side := example.seen.side) is None:
        return example
    present = usable(side)
    for name, column in zip(settings.conditions, present.T, strict=True):
        if len(column) and not column.any():
            raise EdgeError(
                f"condition {name} has no usable readings in {example.run}; mend it, or leave it out"
            )
    latest = np.maximum.accumulate(np.where(present, np.arange(len(side))[:, None], 0))
    return replace(example, seen=replace(example.seen, side=np.take_along_axis(side, latest, axis=0)))


def _timing(examples: list[Example], masks: list[Bools]) -> tuple[float, float]:
    """For how long it ran, and its usual step. A break counts for a day at most."""
    steps = np.concatenate([np.diff(e.seen.times[mask]) for e, mask in zip(examples, masks, strict=True)])
    if not len(steps := steps[steps > 0]):
        return float(sum(mask.sum() for mask in masks)), 1.0
    step_s = float(np.median(steps))
    return float(np.minimum(steps, max(step_s, DAY_S)).sum()) + step_s, step_s


def _sample(examples: list[Example], masks: list[Bools], features: Features) -> tuple[Floats, Floats, Floats]:
    """Healthy rows in their order, without spikes: their values, their conditions, and the values before each."""
    every = -(-sum(int(mask.sum()) for mask in masks) // _MOST_ROWS)
    parts = []
    for example, mask in zip(examples, masks, strict=True):
        healthy, seen = np.flatnonzero(mask), example.seen
        chosen = at_most(-(-len(healthy) // every), np.arange(len(healthy)))
        rows, before = healthy[chosen], healthy[np.maximum(chosen - 1, 0)]
        conditions = np.zeros((len(rows), 0)) if seen.side is None else seen.side[rows]
        parts.append((seen.values[rows], conditions, seen.values[before]))
    values, conditions, earlier = (np.concatenate(part) for part in zip(*parts, strict=True))
    calm = ~spikes(values, [len(values)], features)
    return values[calm], conditions[calm], earlier[calm]


def _scaling(conditions: Floats, values: Floats, finest: Floats) -> Floats:
    centre = conditions.mean(axis=0)
    sds = np.maximum(
        conditions.std(axis=0), _LEAST_SPREAD * np.abs(centre) * (np.ptp(conditions, axis=0) == 0)
    )
    sds[sds == 0] = 1.0
    points, targets = (conditions - centre) / sds, values / np.hypot(values.std(axis=0), finest)
    slopes = np.linalg.solve(
        _second_moments(points) + _RIDGE * np.eye(len(centre)), points.T @ targets / len(points)
    )
    return np.array([centre, np.maximum(np.abs(slopes).max(axis=1), _LEAST_WEIGHT) / sds])


def _cells(scaling: Floats, conditions: Floats, values: Floats) -> Floats:
    """They start from rows that lie far apart, so that rare conditions have theirs too."""
    points = (conditions - scaling[0]) * scaling[1]
    some = points[at_most(_MOST_ROWS_TO_CLUSTER, np.arange(len(points)))]
    seeds, apart = [0], ((some - some[0]) ** 2).sum(axis=1)
    while len(seeds) < _FIRST_CELLS and apart.max() > 0:
        seeds.append(int(apart.argmax()))
        apart = np.minimum(apart, ((some - some[seeds[-1]]) ** 2).sum(axis=1))
    centres, rows = some[seeds], np.column_stack([np.ones(len(points)), points, values])
    for _ in range(_CLUSTERING_ROUNDS):
        cells = np.zeros((len(centres), rows.shape[1]))
        np.add.at(cells, vq(points, centres)[0], rows)
        cells = cells[cells[:, 0] > 0]
        cells[:, 1:] /= cells[:, :1]
        centres = cells[:, 1 : 1 + points.shape[1]]
    return cells


def _explained(expectation: Expectation, example: Example) -> Example:
    seen = example.seen
    assert seen.side is not None
    values = np.empty_like(seen.values)
    for part in slices(len(seen)):
        values[part] = seen.values[part] - expectation.over(expectation.scaled(seen.side[part]))
    return replace(example, seen=replace(seen, values=values))


def _explained_note(settings: BaselineSettings, features: Features, values: Floats, residuals: Floats) -> str:
    shares = np.maximum(1 - (residuals**2).mean(axis=0) / np.maximum(values.var(axis=0), 1e-300), 0)
    if settings.features.kind != "rows":
        return f"the conditions explain {shares.mean():.0%} of the features' variance, on data held out"
    each = ", ".join(
        f"{name} {share:.0%}" for name, share in zip(settings.channels[:12], shares, strict=False)
    )
    return f"variance that the conditions explain, on data held out: {each}" + ", ..." * (features.size > 12)
