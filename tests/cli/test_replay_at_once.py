"""`edge replay` takes quiet stretches at one go. It must print what the monitor says row by row."""

import json

import numpy as np
import pytest

import edge as api
from edge.mqtt.encodings import plain, to_json_lines
from tests.support.files import write, write_table
from tests.support.monitors import seasons

NAMES = ["oil", "bearing", "pressure", "load", "ambient"]


def nearly(value):
    if isinstance(value, dict):
        return {key: nearly(item) for key, item in value.items()}
    return pytest.approx(value, rel=2e-6, abs=0) if isinstance(value, float) else value


@pytest.mark.parametrize(
    ("keys", "step_s", "varied"),
    [
        ('channels = ["oil", "bearing", "pressure"]', 1, ["state", "quality"]),
        ('channels = ["oil", "bearing", "pressure"]', 120, ["state", "quality"]),
        (
            'channels = ["oil", "bearing", "pressure"]\nconditions = ["load", "ambient"]',
            120,
            ["state", "quality", "new_conditions"],
        ),
    ],
    ids=["the filter alone", "the long run", "conditions"],
)
def test_it_prints_what_stepping_gives(edge, tmp_path, keys, step_s, varied):
    config = write(tmp_path / "c.toml", f'[monitors.m]\nkind = "states"\noff_below = 0.5\n{keys}\n')
    rows = seasons(200).round(3)
    times = 1.7e9 + step_s * np.arange(len(rows))

    def table(name, count):
        return write_table(
            tmp_path / name, time=times[:count], **dict(zip(NAMES, rows[:count].T, strict=True))
        )

    assert edge("train", config, "m", table("healthy.csv", 2000)).code == 0
    rows[300:400, 0] += 80
    rows[700:720, :3] = 0
    rows[[900, 902, 903, 1500], 1] = rows[1000:1010, 4] = np.nan
    rows[1200:1210, 3] = 300
    printed = edge("replay", config, "m", table("{all}.csv", len(rows))).results

    monitor = api.load(config, "m")
    stepped = monitor.step(rows[:, : len(monitor.channels)], times)
    assert all(len({result[key] for result in stepped}) > 1 for key in varied)
    assert len(printed) == len(rows)
    for at, (ours, theirs) in enumerate(zip(printed, stepped, strict=True)):
        own = {
            "v": 1,
            "ts": round(1000 * times[at]),
            "boot": 0,
            "seq": at,
            "run": str(tmp_path / "{all}.csv"),
        }
        assert ours == nearly(theirs | own)


def test_arrays_are_written_as_their_items_would_be():
    columns = {
        "seq": np.arange(3),
        "size": np.array([2.0, 1 / 3, 1.23456789e30]),
        "gone": np.array([np.nan, -np.inf, 0.1]),
        "new": np.array([True, False, True]),
        "word": np.array(['"', "{0}", "é"]),
    }
    fixed = {"{run}": ["}", None]}
    lines = to_json_lines(columns | fixed).splitlines()
    expected = [plain({name: column[at] for name, column in columns.items()} | fixed) for at in range(3)]
    assert [repr(json.loads(line)) for line in lines] == list(map(repr, expected))
