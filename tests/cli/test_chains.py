"""From a waveform to a diagnosis to a remaining life, in one config."""

import json

import numpy as np
import pytest

from edge.simulate.fan import Fan
from tests.support.files import write, write_table

RATE_HZ, START, HOURS = 4000, 1_772_496_000, 40
CONFIG = """
[monitors.bearing]
kind = "vibration"
asset = "fan"
channels = ["acc"]
unit = "g"
rpm = 1800
bearing = { outer = 3.585, inner = 5.415, ball = 4.714 }
[monitors.life]
kind = "degradation"
source = "bearing"
channels = ["velocity_mm_s"]
limit = 7.1
alarm = { maintain_within = 60 }
"""


def test_replay_train_and_backtest_take_the_waveform_for_a_monitor_that_reads_its_figures(edge, tmp_path):
    fan, config = Fan(RATE_HZ), write(tmp_path / "fan.toml", CONFIG)
    snapshots = [
        fan.run(RATE_HZ, "outer_race" * (hour > 20) or None, 1, 1 + hour / 10) for hour in range(HOURS)
    ]
    times = START + 3600 * np.arange(HOURS).repeat(RATE_HZ)
    log = write_table(tmp_path / "fan.csv", time=times, acc=np.concatenate(snapshots)[:, 0].round(4))
    words = config, log, "--rate", RATE_HZ, "--timestamp", "time"

    replayed = edge("replay", config, "life", *words[1:]).out.splitlines()
    last = json.loads(replayed[-1])
    assert len(replayed) == HOURS and last["level"] == pytest.approx(4.9, rel=0.05)
    assert last["rul_lo"] < (7.1 - 4.9) * 10 < last["rul_hi"]
    assert edge("train", config, "life", *words[1:]).code == 0
    (tmp_path / "life.model").unlink()

    events = [json.loads(line) for line in edge("backtest", *words, "--no-report").out.splitlines()]
    raised = {event["monitor"]: event["why"] for event in events if event["event"] == "raise"}
    assert "outer race" in raised["bearing"] and " March." in raised["life"]
    assert {(event["asset"], event["cause"]) for event in events} == {("fan", "machine")}


def test_a_source_that_is_left_out_may_share_a_monitors_name(edge, tmp_path):
    table = 'kind = "degradation"\nsource = "oil"\nchannels = ["tbn"]\nlimit = 5\n'
    config = write(tmp_path / "c.toml", f"[monitors.oil]\n{table}[monitors.other]\n{table}")
    log = write_table(tmp_path / "log.csv", time=3600 * np.arange(20), tbn=10 - np.arange(20) / 10)
    assert [edge("replay", config, name, log, "--last").code for name in ("oil", "other")] == [0, 0]
