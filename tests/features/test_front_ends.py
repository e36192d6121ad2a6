import numpy as np
import pytest

from edge.errors import EdgeError
from edge.features import make_features, read_features
from edge.modelfile import Model
from edge.simulate.engine import Engine
from edge.training.pca import fit_pca
from tests.support.monitors import fit, replayed, settings_for


def extract(samples, channels=1, **table):
    features = make_features(read_features(table, "features"), channels)
    return features.extract(np.ascontiguousarray(samples, dtype=float), np.arange(len(samples), dtype=float))


def shaft(revolutions, turns=1):
    """An envelope that is a known function of the crank angle, with a pulse and an encoder that rise linearly."""
    envelope = 2 + np.cos(2 * np.pi * revolutions / turns - 1)
    pulse, encoder = (
        np.clip(slope * ((turned + 0.5) % 1 - 0.5) + 0.5, 0, 1)
        for slope, turned in ((50, revolutions), (3, 36 * revolutions + 0.3))
    )
    return np.column_stack([envelope, pulse, encoder])


EXPECTED = 2 + np.cos(2 * np.pi * (np.arange(64) + 0.5) / 64 - 1)
STEPS = np.arange(20_000) / 1000
CRANK = {"kind": "crank", "pulse": "p", "angles": 64, "smooth": 1}


def test_a_pulse_is_enough_while_the_speed_changes_steadily():
    cycles = extract(shaft(0.6 + STEPS + 0.04 * STEPS**2)[:, :2], **CRANK).values
    assert len(cycles) == 35
    assert np.abs(cycles[1:] - EXPECTED).max() < 0.01


def test_an_encoder_also_follows_the_speed_within_a_revolution():
    samples = shaft(0.6 + STEPS + 0.04 * np.sin(9 * STEPS))
    with_encoder, without = extract(samples, **CRANK, encoder="e"), extract(samples[:, :2], **CRANK)
    assert np.abs(with_encoder.values - EXPECTED).max() < 0.02 < 0.1 < np.abs(without.values - EXPECTED).max()


@pytest.mark.parametrize("start", [0.6, 1.6])
def test_a_four_stroke_cycle_is_the_same_whichever_revolution_comes_first(start):
    cycles = extract(shaft(start + STEPS, turns=2)[:, :2], **CRANK, strokes=4).values
    assert len(cycles) == 9
    assert np.abs(cycles - EXPECTED).max() < 0.01


def test_a_missed_pulse_costs_cycles_and_bends_none():
    samples = shaft(0.6 + STEPS)[:, :2]
    samples[9000:10_000, 1] = 0
    cycles = extract(samples, **CRANK).values
    assert len(cycles) == 16
    assert np.abs(cycles - EXPECTED).max() < 0.01


def test_without_pulses_the_features_are_missing_and_the_activity_is_not():
    seen = extract(Engine().run(5000)[:, :2] * [1, 0], **CRANK, longest_cycle=2000)
    assert np.isnan(seen.values).all()
    assert seen.activity.shape == (2, 1)
    assert (seen.activity > 0.1).all()


def test_band_energies_add_up_and_find_a_tone():
    seconds = np.arange(4096) / 1000
    wave = 5 + 2 * np.sin(2 * np.pi * 130 * seconds) + 0.5 * np.sin(2 * np.pi * 400 * seconds)
    bands = extract(
        wave[:, None], kind="bands", rate_hz=1000, bands=[[50, 200], [200, 300], [300, 500]], decibels=False
    )
    assert bands.values == pytest.approx(np.tile([2, 0, 0.5], (2, 1)) / 2**0.5, abs=0.01)


def test_the_envelope_spectrum_finds_the_rate_of_impacts():
    seconds = np.arange(8192) / 12_000
    wave = (1 + 0.4 * np.cos(2 * np.pi * 107 * seconds)) * np.sin(2 * np.pi * 3000 * seconds) + 9 * np.sin(
        2 * np.pi * 160 * seconds
    )
    table = {"window": 8192, "rate_hz": 12_000, "bands": [[100, 114], [150, 170]], "decibels": False}
    assert extract(wave[:, None], kind="envelope", **table).values[0] == pytest.approx(
        [0.4 / 2**0.5, 0], abs=0.01
    )


@pytest.mark.parametrize(
    ("bands", "cause"), [([[10, 900]], "above half"), ([[10.0, 10.1]], "no spectral line")]
)
def test_a_band_that_cannot_be_measured_is_refused(bands, cause):
    with pytest.raises(EdgeError, match=cause):
        read_features({"kind": "bands", "rate_hz": 1000, "bands": bands}, "features")


def test_pca_agrees_with_the_svd_and_ignores_a_constant():
    rng = np.random.default_rng(0)
    values = np.column_stack(
        [rng.normal(size=(300, 2)) @ rng.normal(size=(2, 6)) + rng.normal(0, 0.1, (300, 6)), np.ones(300)]
    )
    settings = read_features({"kind": "pca", "components": 2, "standardise": True}, "features")
    features = make_features(settings, 7)
    features.load(Model({}, fit_pca(settings, values).arrays))
    exact = (
        np.linalg.svd((values[:, :6] - values[:, :6].mean(axis=0)) / values[:, :6].std(axis=0))[0][:, :2]
        * 300**0.5
    )
    np.testing.assert_allclose(
        np.abs(features.extract(values, np.zeros(300)).values[:, :2]), np.abs(exact), atol=1e-6
    )


def test_a_fault_cannot_hide_in_the_components_that_are_dropped():
    rng, names = np.random.default_rng(0), [f"c{at}" for at in range(30)]
    rows = rng.normal(size=(900, 3)) @ rng.normal(size=(3, 30)) + rng.normal(0, 0.05, (900, 30))
    rows[800:, 7] += 1
    settings = settings_for("states", {"kind": "pca", "components": 3}, channels=names)
    found = replayed(settings, rows[500:], fit(settings, rows[:500]))
    assert [result["state"] for result in found] == ["normal"] * 301 + ["unknown"] * 99
    assert found[-1]["suspects"] == ["c7"]


@pytest.mark.parametrize(
    ("data", "way"), [("curve", "without"), ("curve with classes", "without"), ("units", "with")]
)
def test_training_chooses_whether_to_standardise(data, way):
    rng, points = np.random.default_rng(0), np.arange(60)
    classes = rng.integers(0, 3, 600)
    bumps = np.exp(-(((points - np.array([[10], [14]])) / 2) ** 2))
    rows = np.column_stack([classes, rng.normal(size=600)]) @ bumps + rng.normal(0, 0.1, (600, 60))
    if data == "curve with classes":
        rows[:, 20:] = rng.normal(0, 1e-3, (600, 8)).repeat(5, axis=1)
    elif data == "units":
        rows = (
            rng.normal(size=(600, 3)) @ rng.normal(size=(3, 60)) + rng.normal(0, 0.2, (600, 60))
        ) * 1.2**points
    labels = classes.astype(float) if "classes" in data else None
    assert f", {way} standardising" in fit_pca(read_features({"kind": "pca"}, ""), rows, labels).note
