import numpy as np
import pytest

from edge.engine.pipeline import Pipeline
from edge.errors import EdgeError
from tests.support.monitors import block_for, replayed, results, settings_for

FILTERS = pytest.mark.parametrize("filter", ["marginal", "bootstrap"])
CORNERS = np.array([[2.5, 0], [-1.5, 2.5], [-1.5, -2.5]])


def two_inputs(classes=("a", "b", "c"), **keys):
    return settings_for("classifier", channels=["x", "y"], classes=list(classes), label="label", **keys)


def points(count, seed=0, corners=CORNERS):
    rng = np.random.default_rng(seed)
    labels = rng.integers(len(corners), size=count)
    return np.column_stack([corners[labels] + rng.normal(0, 0.7, (count, 2)), labels])


def unlabelled(rows):
    return rows * [1, 1, np.nan]


def wrong(found, rows):
    return np.array(
        [result["state"] != "abc"[int(label)] for result, label in zip(found, rows[:, 2], strict=True)]
    )


@FILTERS
def test_it_follows_three_classes_as_they_swap_places(filter):
    rows = np.concatenate([points(300), points(300, 1, np.roll(CORNERS, 1, axis=0))]) * [1e4, 1e-3, 1] + [
        5e5,
        0,
        0,
    ]
    misses = wrong(replayed(two_inputs(filter=filter), rows), rows)
    assert misses[300:304].mean() > 0.5 > 0.04 > max(misses[100:300].mean(), misses[450:].mean())


@FILTERS
def test_it_learns_a_boundary_that_is_not_a_line(filter):
    rows = points(900, corners=np.array([[2, 2], [2, -2], [-2, -2], [-2, 2]]))
    rows[:, 2] %= 2
    assert wrong(replayed(two_inputs("ab", filter=filter), rows), rows)[500:].mean() < 0.07


@FILTERS
def test_it_predicts_before_it_learns(filter):
    rows = points(400)
    rows[:, 2] = np.random.default_rng(1).integers(3, size=400)
    found = replayed(two_inputs(filter=filter), rows)
    assert found[0]["state"] == "learning"
    assert wrong(found, rows).mean() > 0.58


@FILTERS
def test_it_forgets_nothing_while_no_labels_come(filter):
    later = points(5000, 1)
    found = replayed(two_inputs(filter=filter), np.concatenate([points(200), unlabelled(later)]))
    assert wrong(found[-500:], later[-500:]).mean() < 0.04


@FILTERS
def test_late_labels_teach_it_from_what_it_remembers(filter):
    settings, rows = two_inputs(filter=filter, memory=256), points(3000)
    rows = rows[np.argsort(rows[:, 2], kind="stable")]
    pipeline = Pipeline(settings)
    assert {r["state"] for r in results(pipeline, block_for(settings, unlabelled(rows), start_s=1000))} == {
        "learning"
    }
    for label, start in (("a", 1000), ("B", 2100), ("c", 3100)):
        assert pipeline.monitor.teach(label, start, start + 850) >= 5
    later = points(300, 1)
    assert wrong(results(pipeline, block_for(settings, unlabelled(later), start_s=5000)), later).mean() < (
        0.05 if filter == "marginal" else 0.7
    )
    with pytest.raises(EdgeError, match="no readings are remembered"):
        pipeline.monitor.teach("a", 0, 500)
    with pytest.raises(EdgeError, match="'d' is not one of the classes"):
        pipeline.monitor.teach("d", 1000, 2000)


def test_classes_that_are_numbers_are_sent_as_themselves():
    rows = points(200)
    found = replayed(
        two_inputs((130, 90, 100)),
        np.column_stack([rows[:, :2], np.take([130, 90, 100], rows[:, 2].astype(int))]),
    )
    assert [result["state"] for result in found[-20:]] == np.take(
        ["130", "90", "100"], rows[-20:, 2].astype(int)
    ).tolist()


def test_a_label_anywhere_in_a_window_counts_for_it():
    settings = settings_for(
        "classifier", {"kind": "stats", "window": 50}, channels=["x"], classes=["a", "b"], label="label"
    )
    loud = np.tile([0, 1], 20)
    labels = np.full((40, 50), np.nan)
    labels[:, 7] = loud
    wave = np.random.default_rng(0).normal(size=2000) * (1 + 3 * loud.repeat(50))
    pipeline, block = Pipeline(settings), block_for(settings, np.column_stack([wave, labels.ravel()]))
    found = [
        result for start in range(0, 2000, 30) for result in results(pipeline, block.cut(start, start + 30))
    ]
    assert [result["state"] for result in found[-10:]] == ["a", "b"] * 5
