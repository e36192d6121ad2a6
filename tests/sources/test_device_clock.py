import time
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.readers import Reader

HOUR, YEAR = 3600, 31_536_000
PAST = 1_700_000_000


def play(stamps, arrivals, **keys):
    """The times that monitors get, their UTC, the count of gaps, and that of jumps."""
    reader = Reader(("a",), timestamp="ts", **keys)
    blocks = [
        block
        for at, (stamp, now) in enumerate(zip(stamps, arrivals, strict=True))
        for block in reader.blocks(
            {"a": [at] * len(stamp) if isinstance(stamp, list) else at, "ts": stamp}, now=1 + now
        )
    ]
    times, utc = (np.concatenate([b.times_s + own * b.epoch_s for b in blocks]) for own in (0, 1))
    return times, utc, sum(block.gap for block in blocks), reader.counters.counts.get("clock_jumps", 0)


@given(
    st.sampled_from([1, 60, HOUR]),
    st.integers(5, 12),
    st.integers(1, 8),
    st.sampled_from([-PAST, -YEAR, -3 * HOUR, 3 * HOUR, 20 * YEAR]),
)
def test_a_clock_that_jumps_and_returns_is_neither_wear_nor_a_gap(step_s, start, length, jump_s):
    true = PAST + step_s * np.arange(24)
    stamps = true + jump_s * ((np.arange(24) >= start) & (np.arange(24) < start + length))
    times, _, gaps, jumps = play(stamps.tolist(), true - PAST)
    np.testing.assert_allclose(times, true)
    assert (gaps, jumps) == (0, 2)


@pytest.mark.parametrize("batch", [1, 20])
@pytest.mark.parametrize("wrong", [0, 4_000_000_000])
def test_so_it_is_within_a_backlog(batch, wrong):
    true = (PAST + HOUR * np.arange(20)).tolist()
    stamps = [*true[:9], wrong, wrong + HOUR, *true[11:]]
    times, utc, gaps, jumps = play([stamps] if batch > 1 else stamps, np.arange(20 // batch) / 100)
    assert (times.tolist(), utc.tolist(), gaps, jumps) == (true, true, 0, 2)


def test_a_clock_that_is_set_at_last_takes_no_years_and_gives_the_date():
    now = int(time.time())
    times, utc, gaps, jumps = play([5, 65, 125, now, now + 60], 60 * np.arange(5))
    assert (np.diff(times).tolist(), utc[-1], gaps, jumps) == ([60] * 4, now + 60, 0, 1)


def test_a_clock_that_stands_is_run_on():
    stamps = [PAST + 60 * min(at, 4) for at in range(12)]
    times, *_, jumps = play(stamps, 60 * np.arange(12))
    assert (times[-1] - times[0], jumps) == (660, 1)


LIVE = list(range(6))


@pytest.mark.parametrize(
    ("seconds", "arrivals"),
    [
        ([*LIVE, *range(6, 900, 3)], [*LIVE, *(900 + at / 1000 for at in range(298))]),  # after an outage
        ([*LIVE, 900, 100, 101, 901, 102, 500, 902], [*LIVE, 900, 900.1, 900.2, 901, 901.1, 901.2, 902]),
        ([0, HOUR, 2 * HOUR, 900 * HOUR, 901 * HOUR], [0, 0.1, 0.2, 0.3, 0.4]),  # with a hole in it
        ([0, HOUR, 3 * HOUR, 2 * HOUR, 4 * HOUR], [0, 0.1, 0.2, 0.3, 0.4]),
    ],
    ids=["in order", "newest first", "a hole", "two swapped"],
)
def test_a_true_backlog_is_believed(seconds, arrivals):
    _, utc, _, jumps = play([PAST + second for second in seconds], arrivals)
    assert ((utc - PAST).tolist(), jumps) == (seconds, 0)


def test_a_backlog_from_before_the_start_is_believed_from_its_second_message():
    seconds = [*LIVE, -900, -800, -700, 6]
    _, utc, *_ = play([PAST + second for second in seconds], [*LIVE, 5.1, 5.2, 5.3, 6])
    assert (utc[-3:] - PAST).tolist() == seconds[-3:]


def test_a_tag_that_runs_behind_the_others_is_no_jump():
    reader = Reader()
    for at in range(9):
        reader([{"tag": "ab"[at % 2], "value": at, "ts": PAST + at - 300 * (at % 2)}], now=at)
    assert "clock_jumps" not in reader.counters.counts


def test_local_times_run_evenly_through_the_hour_that_comes_twice():
    stamps = [f"2023-10-29T{clock}:00" for clock in ("01:50", "02:20", "02:50", "02:20", "02:50", "03:20")]
    _, utc, _, jumps = play(stamps, 1800 * np.arange(6), zone="Europe/Berlin")
    assert utc[0] == datetime(2023, 10, 28, 23, 50, tzinfo=UTC).timestamp()
    assert (np.diff(utc).tolist(), jumps) == ([1800] * 5, 0)


def test_local_times_without_a_zone_are_named():
    reader = Reader(("a",), timestamp="ts")
    reader({"a": 1, "ts": f"{datetime.fromtimestamp(time.time() - 5 * HOUR, UTC):%Y-%m-%d %H:%M:%S}"})
    assert "set zone, which seems to be -05:00" in reader.problems
