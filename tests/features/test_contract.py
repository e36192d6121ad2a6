import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.features import FEATURES, Observations, make_features, read_features

TIMES = np.arange(1000.0)
SAMPLES = np.column_stack([np.random.default_rng(0).normal(size=1000), TIMES % 97 < 5])
KEYS = {
    "bands": {"window": 128},
    "envelope": {"window": 256},
    "motor": {"window": 100},
    "crank": {"pulse": "pulse", "angles": 16},
    "pca": {"components": 2, "of": {"kind": "stats"}},
}

every_kind = pytest.mark.parametrize("kind", FEATURES)


def new(kind):
    settings = read_features({"kind": kind, **KEYS.get(kind, {})}, "features")
    return make_features(settings, 2 - len(settings.timing_channels))


@every_kind
@given(st.lists(st.integers(0, 1000), max_size=8))
def test_the_cut_of_the_blocks_does_not_matter(kind, cuts):
    features, whole = new(kind), new(kind).extract(SAMPLES, TIMES)
    pieces = zip(np.split(SAMPLES, sorted(cuts)), np.split(TIMES, sorted(cuts)), strict=True)
    joined = Observations.join([features.extract(*piece) for piece in pieces])
    assert len(whole) >= 3
    assert whole.values.shape[1] == features.size
    assert np.array_equal(joined.values, whole.values)
    assert np.array_equal(joined.times, whole.times)


@every_kind
def test_no_window_spans_a_gap(kind):
    features = new(kind)
    features.extract(SAMPLES[:130] * [1000, 1], TIMES[:130])
    features.cut()
    assert np.array_equal(features.extract(SAMPLES, TIMES).values, new(kind).extract(SAMPLES, TIMES).values)


@every_kind
def test_a_snapshot_resumes_mid_window(kind):
    first, second = new(kind), new(kind)
    first.extract(SAMPLES[:130], TIMES[:130])
    second.restore(first.snapshot())
    assert np.array_equal(*(one.extract(SAMPLES[130:], TIMES[130:]).values for one in (first, second)))


@every_kind
def test_resolution_is_finer_than_the_feasible_range(kind):
    values = new(kind).extract(SAMPLES, TIMES).values
    assert (new(kind).resolution(values) > 0).all()
    assert (new(kind).resolution(values) < new(kind).feasible_width(values)).all()


@every_kind
def test_a_missing_reading_costs_no_more_than_its_window(kind):
    samples = SAMPLES.copy()
    samples[500, 0] = np.nan
    whole, holed = (new(kind).extract(rows, TIMES).values for rows in (SAMPLES, samples))
    assert (whole != holed).any(axis=1).sum() == 1
