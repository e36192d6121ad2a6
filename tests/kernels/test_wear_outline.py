import numpy as np
import pytest

from edge.kernels import wear_outline as entry


def outlined(ages, readings, misses):
    """The outline, and its level after each reading."""
    outline, levels = np.zeros(entry.OUTLINE_SIZE), []
    for age, reading, miss in zip(ages, readings, misses, strict=True):
        entry.outline_add(outline, age, reading, miss)
        levels.append(outline[entry.LEVEL])
    return outline, np.array(levels)


@pytest.mark.parametrize("count", [20, 100, 3000])
def test_its_summary_is_that_of_all_the_levels_binned_at_once(count):
    rng, ages = np.random.default_rng(count), 5.0 + np.arange(count)
    misses = rng.normal(0, 1, count)
    outline, levels = outlined(ages, 1e6 + np.cumsum(rng.normal(0, 1, count)), misses)
    bins = np.arange(count) // 2 ** max(int(np.log2(count - 1)) - 4, 0)
    closed = bins[-1]
    early = [bins == b for b in range(closed) if 0.2 * closed <= b <= 0.5 * closed]
    expected = {
        entry.BASE: min(levels[bins == b].mean() for b in range(closed)),
        entry.EARLY_LOW: min(levels[own].mean() for own in early),
        entry.EARLY_HIGH: max(levels[own].mean() for own in early),
        entry.EARLY_TOP: max(levels[own].mean() + 2.5 * levels[own].std() for own in early),
        entry.EARLY_MISS: np.mean([np.sqrt(np.mean(misses[own] ** 2)) for own in early]),
    }
    assert outline[list(expected)] == pytest.approx(list(expected.values()), abs=1e-6, rel=0)


def test_a_lone_spike_leaves_no_trace_and_a_step_is_followed_at_any_age():
    readings = np.r_[np.ones(5000), 9, np.ones(5000), np.full(40, 3.0)]
    outline, levels = outlined(np.arange(len(readings), dtype=float), readings, 0 * readings)
    assert levels[:-40].max() == 1 and outline[entry.LEVEL] == pytest.approx(3, abs=0.02)
