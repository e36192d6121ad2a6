import json

import numpy as np
import pytest

from edge.errors import EdgeError
from tests.support.files import write, write_table
from tests.support.monitors import replayed, settings_for

GUARD = """
[monitors.guard]
kind = "limits"
[monitors.guard.limits]
oil = { high = { watch = 70, act = 90 }, low = { maintain = 5 } }
vib = { iso_group = "medium-rigid" }
"""
LEARNER = '[monitors.usual]\nkind = "states"\nchannels = ["oil", "vib"]\nlearn = "1d"\n'


@pytest.fixture
def events(edge, tmp_path):
    """Of a row a minute."""

    def run(config, **columns):
        times_s = 1_750_000_000 + 60 * np.arange(len(columns["oil"]))
        data = write_table(
            tmp_path / "data.csv", timestamp=times_s, **{"vib": 1 + times_s % 7 / 70} | columns
        )
        done = edge("backtest", write(tmp_path / "edge.toml", config), data, "--no-report")
        assert done.code == 0, done.err
        return [json.loads(line) for line in done.out.splitlines()]

    return run


def test_each_limit_has_its_verdict_while_another_monitor_learns(events):
    found = events(GUARD + LEARNER, oil=np.repeat([60, 75, 95, 60, 2, 60], 3))
    assert [event["verdict"] for event in found] == ["watch", "act", "ok", "maintain", "ok"]
    assert found[1]["why"].startswith("oil reads 95, and should be under 70") and found[1]["suspects"] == [
        "oil"
    ]
    assert found[3]["why"].startswith("oil reads 2, and should be over 5")


def test_a_sensor_that_gives_velocity_is_judged_by_its_zone(events):
    found = events(GUARD, oil=np.arange(12), vib=np.repeat([2.7, 2.9, 4.6, 1], 3))[1:]
    assert [event["verdict"] for event in found] == ["maintain", "act", "ok"]
    assert "4.6 mm/s, in ISO zone D" in found[1]["why"]


def test_noise_about_a_limit_is_one_alarm(events):
    oil = np.append(np.full(20, 60), np.full(200, 70.2)) + np.random.default_rng(0).normal(0, 0.3, 220)
    assert [event["verdict"] for event in events(GUARD, oil=oil)] == ["watch"]


def test_a_given_deadband_holds_the_alarm(events):
    config = GUARD.replace("low = { maintain = 5 }", "deadband = 10")
    raised, cleared = events(config, oil=np.repeat([75, 61, 59], 3))
    assert 360 <= (cleared["ts"] - raised["ts"]) / 1000 < 420


def test_a_lost_channel_keeps_its_alarm_and_says_so(events):
    found = events(GUARD, oil=np.repeat([95, np.nan], 30))
    assert [(event["verdict"], event["cause"]) for event in found] == [("act", "machine"), ("act", "data")]


def test_a_stop_excuses_a_low_reading_but_not_a_high_one(events):
    config = GUARD + '[monitors.run]\nkind = "limits"\noff_below = 1\nlimits = { amps = { high = 50 } }\n'
    amps = np.repeat([20, 0, 0], 5)
    found = events(config, oil=np.repeat([60, 2, 95], 5), amps=amps)
    assert [event["verdict"] for event in found if event["monitor"] == "guard"] == ["act"]


def test_the_result_names_the_worst_first():
    settings = settings_for(
        "limits", limits={"a": {"high": {"watch": 1}}, "b": {"low": -1}, "c": {"high": 9}}
    )
    (result,) = replayed(settings, [[2, -3, np.nan]])
    assert (result["state"], result["suspects"], result["quality"]) == ("low", ["b", "a"], "uncertain")
    assert result["reading"] == {"a": 2, "b": -3, "c": None}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"limits": {}}, "give 1 to 64"),
        ({"limits": {"a": 5}}, "limits.a is 5; expected a table"),
        ({"limits": {"a": {}}}, "limits.a.high or low or iso_group must be given"),
        ({"limits": {"a": {"high": {"alarm": 5}}}}, "limits.a.high.alarm is not a verdict"),
        ({"limits": {"a": {"high": {"watch": 9, "act": 5}}}}, "must rise"),
        ({"limits": {"a": {"high": 5, "low": 6}}}, "must be below the high limit of 5"),
        ({"limits": {"a": {"high": {"act": np.nan}}}}, "finite"),
        ({"limits": {"a": {"high": 5, "iso_group": "large-rigid"}}}, "keep one"),
        ({"limits": {"a": {"high": 5}}, "channels": ["a", "b"]}, "'b', which has no limits"),
    ],
)
def test_what_cannot_work_is_refused(keys, words):
    with pytest.raises(EdgeError, match=words):
        settings_for("limits", **keys)
